# cmake -DBIN=DIR -DOUT=DIR -P manuals.cmake
# Asks each program, and each command that `sacache --help` lists, for its manual page.
file(REMOVE_RECURSE ${OUT})
file(MAKE_DIRECTORY ${OUT})
execute_process(COMMAND ${BIN}/sacache --help OUTPUT_VARIABLE help COMMAND_ERROR_IS_FATAL ANY)
string(REGEX REPLACE ".*\nCommands:(\n[^\n]+(\n[^\n]+)*).*" "\\1" help "${help}")
string(REGEX MATCHALL "\n  [a-z-]+" commands "${help}")
list(TRANSFORM commands REPLACE "\n  " "sacache ")
foreach(command sacache sacache-cachenode sacache-storagenode ${commands})
    string(REPLACE " " "-" page "${command}")
    string(REPLACE " " ";" words "${command}")
    execute_process(COMMAND ${BIN}/${words} --help=man COMMAND gzip -9n
                    OUTPUT_FILE ${OUT}/${page}.1.gz COMMAND_ERROR_IS_FATAL ANY)
endforeach()
