"""Speaker adaptation of Kaldi's GMM-HMM models from seconds of speech."""

import lazy_loader

__version__ = "0.5.0"
# The names in __init__.pyi load late, so that the command can limit BLAS before numpy loads.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
