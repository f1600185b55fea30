sacache_program(sacache-storagenode storagenode PkgConfig::lmdb PkgConfig::libcrypto)
