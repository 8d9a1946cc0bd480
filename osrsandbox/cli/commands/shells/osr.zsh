#compdef osr osr-run
# Completion for osr and osr-run. Made by `osr completion zsh`.

# Sets `kind` and `choices` for one place on a command line. Fails for a place that does not exist.
_osr_lookup() {
    case $1 in
#TABLE
    *) kind=words choices=(); return 1 ;;
    esac
}

# Completes the command that begins at words[$1].
_osr_command() {
    shift $(($1 - 1)) words
    ((CURRENT -= $1 - 1))
    _normal
}

_osr() {
    local place=$service kind index word option position=0 options_ended failed=1
    local -a choices
    for ((index = 2; index < CURRENT; index++)); do
        word=${(Q)words[index]}
        if [[ -n $option ]]; then
            option=
        elif [[ $word == -- && -z $options_ended ]]; then
            options_ended=yes
            _osr_lookup "$place --" && { _osr_command $((index + 1)); return }
        elif [[ $word == -?* && -z $options_ended ]]; then
            _osr_lookup "$place $word" && option=$word
        else
            _osr_lookup "$place $position" || _osr_lookup "$place rest"
            case $kind in
            command) _osr_command $index; return ;;
            subcommand) place+=" $word" position=0 ;;
            *) position=$((position + 1)) ;;
            esac
        fi
    done

    if [[ -n $option ]]; then
        _osr_lookup "$place $option"
    elif [[ $PREFIX == --*=* && -z $options_ended ]]; then
        _osr_lookup "$place ${PREFIX%%=*}"
        compset -P 1 '*='
    elif [[ $PREFIX == -* && -z $options_ended ]]; then
        _osr_lookup "$place -"
    else
        _osr_lookup "$place $position" || _osr_lookup "$place rest" || _osr_lookup "$place -"
    fi
    [[ $kind == command ]] && { _osr_command $index; return }

    _describe argument choices && failed=0
    [[ $kind == files ]] && _files && failed=0
    return failed
}

if [[ $funcstack[1] == _osr ]]; then
    _osr "$@"  # loaded from $fpath
else
    compdef _osr osr osr-run
fi
