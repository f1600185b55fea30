# The C code is generated from copies whose package is "pb", for short names (Pb__Head). The
# package is no part of a message's encoding.
find_program(PROTOC_C protoc-c REQUIRED)
file(GLOB_RECURSE protos CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} *.proto)
set(renamed ${CMAKE_CURRENT_BINARY_DIR}/renamed)
foreach(proto ${protos})
    set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${proto})
    file(READ ${proto} text)
    string(REGEX REPLACE "\npackage [a-z0-9.]+;" "\npackage pb;" text "${text}")
    file(CONFIGURE OUTPUT ${renamed}/${proto} CONTENT "${text}" @ONLY)
    string(REPLACE ".proto" ".pb-c" stem ${CMAKE_CURRENT_BINARY_DIR}/${proto})
    list(APPEND inputs ${renamed}/${proto})
    list(APPEND outputs ${stem}.c ${stem}.h)
endforeach()
add_custom_command(OUTPUT ${outputs} DEPENDS ${inputs}
    COMMAND ${PROTOC_C} -I${renamed} --c_out=${CMAKE_CURRENT_BINARY_DIR} ${inputs})

# Reflection describes the real files, and itself under its older name too.
find_program(PROTOC protoc REQUIRED)
file(READ grpc_reflection/reflection.proto text)
string(REPLACE "grpc.reflection.v1;" "grpc.reflection.v1alpha;" text "${text}")
set(older ${CMAKE_CURRENT_BINARY_DIR}/older)
file(CONFIGURE OUTPUT ${older}/grpc_reflection/v1alpha.proto CONTENT "${text}" @ONLY)
list(FILTER protos INCLUDE REGEX "^sacache/|/health.proto|/reflection.proto")
add_custom_command(OUTPUT descriptors.pb DEPENDS ${inputs}
    COMMAND ${PROTOC} -I${CMAKE_CURRENT_SOURCE_DIR} -I${older} --include_imports -odescriptors.pb
            ${protos} grpc_reflection/v1alpha.proto)

add_library(proto STATIC ${outputs})
sacache_embed(proto proto_descriptors ${CMAKE_CURRENT_BINARY_DIR}/descriptors.pb)
target_include_directories(proto SYSTEM PUBLIC ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(proto PUBLIC PkgConfig::libprotobuf-c)
install(DIRECTORY sacache DESTINATION ${CMAKE_INSTALL_DATADIR}/sacache/proto)
