file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
add_library(common STATIC ${sources})
if(NOT SACACHE_SANITIZE)
    target_link_libraries(common PUBLIC PkgConfig::jemalloc)
endif()
target_link_libraries(common PUBLIC strict proto PkgConfig::grpc PkgConfig::libuv
    PkgConfig::libxxhash PkgConfig::yaml-0.1 PkgConfig::jansson PkgConfig::libisal
    PkgConfig::zlib PkgConfig::libzstd Threads::Threads m)
