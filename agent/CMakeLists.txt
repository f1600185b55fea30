sacache_program(sacache agent PkgConfig::libcrypto PkgConfig::libssl PkgConfig::expat)
