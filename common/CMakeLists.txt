# Debian 12 has llhttp only as sources, which refuse malformed requests only in strict mode.
pkg_check_modules(libllhttp QUIET IMPORTED_TARGET libllhttp)
if(libllhttp_FOUND)
    add_library(llhttp_parser INTERFACE)
    target_link_libraries(llhttp_parser INTERFACE PkgConfig::libllhttp)
else()
    find_path(LLHTTP_SOURCES llhttp.c PATHS /usr/share/llhttp REQUIRED)
    find_path(LLHTTP_HEADERS llhttp.h PATHS /usr/share/include/llhttp REQUIRED)
    add_library(llhttp_parser STATIC
        ${LLHTTP_SOURCES}/llhttp.c ${LLHTTP_SOURCES}/api.c ${LLHTTP_SOURCES}/http.c)
    target_include_directories(llhttp_parser SYSTEM PUBLIC ${LLHTTP_HEADERS})
    target_compile_definitions(llhttp_parser PRIVATE LLHTTP_STRICT_MODE=1)
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
add_library(common STATIC ${sources})
if(NOT SACACHE_SANITIZE)
    target_link_libraries(common PUBLIC PkgConfig::jemalloc)
endif()
target_link_libraries(common PUBLIC strict proto PkgConfig::grpc PkgConfig::libuv
    PkgConfig::libxxhash PkgConfig::yaml-0.1 PkgConfig::jansson PkgConfig::libisal
    PkgConfig::zlib PkgConfig::libzstd Threads::Threads m)
target_link_libraries(common PUBLIC llhttp_parser PkgConfig::libssl PkgConfig::libcrypto)
target_link_libraries(common PUBLIC PkgConfig::expat ${CMAKE_DL_LIBS})
# libcurl is loaded at run time; see origin/libcurl.h.
target_include_directories(common SYSTEM PUBLIC ${libcurl_INCLUDE_DIRS})
# For the plain hash functions; see sigv4/sigv4.h.
target_compile_definitions(common PUBLIC OPENSSL_SUPPRESS_DEPRECATED)
if(SACACHE_FUZZ)
    set_source_files_properties(base/arena.c PROPERTIES COMPILE_DEFINITIONS SACACHE_FUZZ)
endif()
