# Completion for osr and osr-run. Made by `osr completion bash`.

# Sets `kind` and `choices` for one place on a command line. Fails for a place that does not exist.
_osr_lookup() {
    case $1 in
#TABLE
    *) kind=words choices=(); return 1 ;;
    esac
}

# Sets `words`, and `starts` to where each begins in COMP_WORDS, which is also split at "=" and ":".
_osr_split() {
    local line=${COMP_LINE:0:COMP_POINT} index piece gap
    for ((index = 0; index <= COMP_CWORD; index++)); do
        gap=${line%%[![:space:]]*}
        line=${line:${#gap}}
        piece=${line:0:${#COMP_WORDS[index]}}
        line=${line:${#piece}}
        if [[ $gap ]] || ((index == 0)); then
            words+=("$piece") starts+=("$index")
        else
            words[-1]+=$piece
        fi
    done
}

# Completes the command that begins at words[$1].
_osr_command() {
    if declare -F _command_offset >/dev/null; then
        _command_offset "${starts[$1]}"
    elif (($1 == ${#words[@]} - 1)) && [[ ${words[-1]} != */* ]]; then
        mapfile -t COMPREPLY < <(compgen -c -- "${words[-1]}")
    else
        compopt -o default
    fi
}

_osr() {
    local context=${1##*/} words=() starts=() kind choices index word option='' position=0 options_ended=''
    COMPREPLY=()
    _osr_split
    for ((index = 1; index < ${#words[@]} - 1; index++)); do
        word=${words[index]}
        if [[ $option ]]; then
            option=
        elif [[ $word == -- && ! $options_ended ]]; then
            options_ended=yes
            _osr_lookup "$context --" && { _osr_command $((index + 1)); return; }
        elif [[ $word == -?* && ! $options_ended ]]; then
            _osr_lookup "$context $word" && option=$word
        else
            _osr_lookup "$context $position" || _osr_lookup "$context rest"
            case $kind in
            command) _osr_command "$index"; return ;;
            subcommand) context+=" $word" position=0 ;;
            *) position=$((position + 1)) ;;
            esac
        fi
    done

    word=${words[-1]}
    if [[ $option ]]; then
        _osr_lookup "$context $option"
    elif [[ $word == --*=* && ! $options_ended ]]; then
        _osr_lookup "$context ${word%%=*}"
        word=${word#*=}
    elif [[ $word == -* && ! $options_ended ]]; then
        _osr_lookup "$context -"
    else
        _osr_lookup "$context $position" || _osr_lookup "$context rest" || _osr_lookup "$context -"
    fi
    [[ $kind == command ]] && { _osr_command "$index"; return; }

    local choice kept=${word%"$2"}  # readline replaces only what follows the last ":"
    for choice in "${choices[@]}"; do
        [[ $choice == "$word"* ]] && COMPREPLY+=("${choice#"$kept"}")
    done
    if [[ $kind == files ]]; then
        # readline's own file completion knows quotes and "~", but only runs when nothing else matched.
        compopt -o default -o filenames
        ((${#COMPREPLY[@]})) && mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -f -- "$word")
    fi
    return 0
}

complete -F _osr osr osr-run
