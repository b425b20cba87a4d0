# Makes libudev list the pseudo-terminal $device as a USB security key. It needs /etc, /run and
# /dev of its own, and the source tree in $source.
mountpoint -q /etc || { echo "/etc is the real one" >&2; exit 1; }
if [ ! -e /run/hidraw.so ]; then
    cc -shared -fPIC -O -o /run/hidraw.so "$source/tests/shims/hidraw.c"
    echo /run/hidraw.so >/etc/ld.so.preload
    mount -t tmpfs -o mode=755 sys /sys
    mkdir -p /sys/bus/hid /sys/class/hidraw
fi
name=hidraw$(ls /sys/class/hidraw | wc -l)
hid=/sys/devices/key-$name
mkdir -p "$hid/hidraw/$name"
printf 'HID_ID=0003:00001209:00000001\nHID_NAME=Test key\n' >"$hid/uevent"
echo "DEVNAME=$name" >"$hid/hidraw/$name/uevent"
ln -s ../../bus/hid "$hid/subsystem"
ln -s ../../../../class/hidraw "$hid/hidraw/$name/subsystem"
ln -s "../../devices/key-$name/hidraw/$name" /sys/class/hidraw/
ln -s "$device" "/dev/$name"
