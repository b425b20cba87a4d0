#!/bin/sh
# boot.sh ROOT SCRATCH, in a mount namespace of its own: boots a throwaway copy of ROOT, again after
# each reboot, until standard input closes. Prints the machine's control group first.
set -eu
root=$1 scratch=$2

mount -t tmpfs tmpfs /run
mount -t tmpfs -o mode=755 tmpfs "$scratch"
cd "$scratch"
mkdir upper work machine
mount -t overlay -o "lowerdir=$root,upperdir=upper,workdir=work" overlay machine

# Two machines that shared a control group would stop each other's services.
hierarchy=$(findmnt -nfro TARGET -t cgroup2)
group=$(mktemp -d "$hierarchy$(sed -n 's/^0:://p' /proc/self/cgroup)/tfa-test-XXXXXX")
chmod 755 "$group"
echo "$group"
# From version 258, systemd refuses to boot where it sees cgroup v1.
mount --bind "$hierarchy" /sys/fs/cgroup
group=/sys/fs/cgroup${group#"$hierarchy"}

(
	echo 0 >"$group/cgroup.procs"
	rebooted=133 status=133
	while [ $status = $rebooted ]; do
		status=0
		systemd-nspawn --quiet --boot --register=no --keep-unit --private-network --console=passive \
			--link-journal=no --machine=tfa-test --directory=machine </dev/null >&2 || status=$?
	done
) &

trap '' HUP INT TERM
read -r _ || true
for _ in $(seq 100); do
	find "$group" -name cgroup.procs -exec cat {} + | xargs -r kill -KILL || true
	if find "$group" -depth -type d -delete; then break; fi
	sleep 0.1
done 2>/dev/null
