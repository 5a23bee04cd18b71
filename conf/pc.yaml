# Principal-component MLLR that leaves dropped components unadapted.
version: 1
method: pc
