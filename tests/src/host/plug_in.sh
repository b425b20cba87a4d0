# Makes libudev list the pseudo-terminal $device as a USB security key, on a throwaway host.
if [ ! -e /usr/lib/tfa-test-hidraw.so ]; then
    cc -shared -fPIC -O -o /usr/lib/tfa-test-hidraw.so /run/host/source/tests/shims/hidraw.c
    echo /usr/lib/tfa-test-hidraw.so >/etc/ld.so.preload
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
