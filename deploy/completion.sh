# shellcheck shell=bash
# Bash completion for the three programs. It reads their --help, so it knows every option.

_sacache() {
    local word=$2 previous=$3 command=("$1") words='' value i
    if [[ ${1##*/} == sacache ]]; then
        for ((i = 1; i < COMP_CWORD; i++)); do
            [[ ${COMP_WORDS[i]} == -* || ${COMP_WORDS[i - 1]} =~ ^(--cluster|=)$ ||
                ${COMP_WORDS[i]} == = ]] || break
        done
        ((i == COMP_CWORD)) || command+=("${COMP_WORDS[i]}")
    fi
    local help
    help=$("${command[@]}" --help 2>/dev/null)
    if [[ $previous =~ ^--[a-z-]+$ && $help =~ $'\n  '$previous' '([^ $'\n']+) ]]; then
        value=${BASH_REMATCH[1]}
        [[ $value != *'|'* ]] || words=$(tr '|' '\n' <<<"$value" | grep '^[a-z]')
    elif [[ $word == -* ]]; then
        words="--help --version $(sed -n 's/^  \(--[a-z0-9-]*\).*/\1/p' <<<"$help")"
    elif [[ $previous != --cluster ]]; then
        words=$(sed -n '/^Commands:/,/^$/s/^  \([a-z-]*\).*/\1/p' <<<"$help")
    fi
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word" | sort -u)
}

complete -o default -F _sacache sacache sacache-cachenode sacache-storagenode
