# Completion for osr and osr-run. Made by `osr completion fish`.

# Prints the kind and then the choices for one place on a command line. Fails for a place that does not exist.
function __osr_lookup --argument-names place
    switch $place
#TABLE
        case '*'
            return 1
    end
end

# Completes another command, given its finished words.
function __osr_command
    set -l word (commandline --current-token --cut-at-cursor)
    set -l line (string join -- ' ' (string escape -- $argv) "$word")
    complete --do-complete="$line"
end

function __osr_complete --argument-names place
    set -l words (commandline --current-process --tokenize --cut-at-cursor)[2..]
    set -l position 0
    set -l option
    set -l options_ended
    set -l found
    while set -q words[1]
        set -l word $words[1]
        if test -n "$option"
            set option
        else if contains -- "$word" --; and test -z "$options_ended"
            set options_ended yes
            if __osr_lookup "$place --" >/dev/null
                __osr_command $words[2..]
                return
            end
        else if string match -qr -- '^-.' $word; and test -z "$options_ended"
            __osr_lookup "$place $word" >/dev/null; and set option $word
        else
            set found (__osr_lookup "$place $position"; or __osr_lookup "$place rest")
            switch "$found[1]"
                case command
                    __osr_command $words
                    return
                case subcommand
                    set place "$place $word"
                    set position 0
                case '*'
                    set position (math $position + 1)
            end
        end
        set -e words[1]
    end

    set -l word (commandline --current-token --cut-at-cursor)
    set -l prefix ''
    if test -n "$option"
        set found (__osr_lookup "$place $option")
    else if string match -q -- '--*=*' "$word"; and test -z "$options_ended"
        set -l parts (string split -m 1 -- = $word)
        set found (__osr_lookup "$place $parts[1]")
        set prefix $parts[1]=
        set word $parts[2]
    else if string match -q -- '-*' "$word"; and test -z "$options_ended"
        set found (__osr_lookup "$place -")
    else
        set found (__osr_lookup "$place $position"; or __osr_lookup "$place rest"; or __osr_lookup "$place -")
    end
    switch "$found[1]"
        case command
            __osr_command
        case files
            # A command with no completion of its own gets file names, with quotes and "~" understood.
            set -a found (complete --do-complete="__osr_lookup $word")
    end
    string join -- \n $prefix$found[2..]
end

complete --command osr --no-files --arguments '(__osr_complete osr)'
complete --command osr-run --no-files --arguments '(__osr_complete osr-run)'
