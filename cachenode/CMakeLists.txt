sacache_program(sacache-cachenode cachenode)
