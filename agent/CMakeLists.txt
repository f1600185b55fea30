sacache_program(sacache agent PkgConfig::libcrypto PkgConfig::libssl PkgConfig::expat)
foreach(kind html css js)
    sacache_embed(agent status_${kind} ${CMAKE_CURRENT_SOURCE_DIR}/status/status.${kind})
endforeach()
