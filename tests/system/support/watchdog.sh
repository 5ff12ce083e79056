#!/bin/bash
# watchdog.sh NAMESPACE SECONDS DIRECTORY
# Ends what one test started: the processes in the mount namespace that it made for itself. It does
# so when standard input closes, even because the test was killed, and from the deadline on, in
# which case it exits with 1. Ending a daemon frees whoever is stuck in its mount.
# It also frees the loop devices whose images are in DIRECTORY.
namespace=$1 seconds=$2 directory=$3 test=$PPID late=0
[[ $(readlink /proc/$$/ns/mnt) == "$namespace" ]] || exit 2

sweep() {
    local process pid
    for process in /proc/[0-9]*; do
        pid=${process#/proc/}
        if [[ $pid != "$$" && $pid != "$test" && $process/ns/mnt -ef /proc/$$/ns/mnt ]]; then
            kill -KILL "$pid" 2>/dev/null
        fi
    done
}

images() {
    losetup --list --noheadings --output BACK-FILE | while IFS= read -r image; do
        [[ $image == "$directory"/* ]] && echo "$image"
    done
}

# No signal ends a write to a frozen filesystem, and one that is unmounted frozen keeps its device.
thaw() {
    local image target
    images | while IFS= read -r image; do
        target=$(findmnt --first-only --noheadings --output TARGET --source "$image")
        if [[ -z $target ]]; then
            target=$(mktemp -d -p "$directory")
            mount -o loop "$image" "$target" || continue
        fi
        fsfreeze --unfreeze "$target"
    done 2>/dev/null
}

# A device that is still mounted goes with its last mount.
detach() {
    local image
    images | while IFS= read -r image; do
        losetup --noheadings --output NAME,AUTOCLEAR --associated "$image" |
            awk '$2 == 0 { print $1 }' | xargs -r losetup --detach
    done
}

until read -r -t "$seconds"; (($? <= 128)); do
    late=1 seconds=1
    sweep
    thaw
done
# The second pass takes what was forked during the first.
sweep
sweep
thaw
detach
exit "$late"
