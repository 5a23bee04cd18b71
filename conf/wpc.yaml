# Weighted principal-component MLLR that shrinks towards the identity.
version: 1
method: wpc
