"""An emulated machine, with a root shell on one serial line and a login prompt on another."""

import glob
import socket
import subprocess
import time
from pathlib import Path

from pexpect import EOF
from pexpect.fdpexpect import fdspawn

DISK = "/srv/disk"
KEY = Path("/srv/key")
PASSWORD = "secret"
# Emulation is slow, and rebuilding the policy takes minutes on a busy machine.
PATIENCE = 1200


class Console(fdspawn):
    def __init__(self, path, log):
        line = socket.socket(socket.AF_UNIX)
        for _ in range(600):
            if line.connect_ex(path) == 0:
                break
            time.sleep(0.1)
        super().__init__(line.detach(), timeout=PATIENCE, encoding="utf-8", codec_errors="replace")
        self.logfile_read = log

    def answer(self, prompt, text):
        self.expect_exact(prompt)
        # A program that turns echo off may discard what is typed at that moment.
        time.sleep(0.5)
        self.sendline(text)


def plug_in_key():
    """Starts the tests' security key. The guest has it on its third serial line."""
    KEY.mkdir()
    (KEY / "mood").write_text("{}")
    key = subprocess.Popen(["python3", "/opt/tests/security_key.py", KEY], stdin=subprocess.PIPE)
    while key.poll() is None and not (KEY / "device").exists():
        time.sleep(0.1)
    return key


class Guest:
    def __init__(self, log):
        self.log = log
        self.key = plug_in_key()

    def boot(self, *answers):
        """Starts the machine and logs root in, with these answers after the password."""
        (kernel,), (initrd,) = glob.glob("/boot/vmlinuz-*"), glob.glob("/boot/initrd.img-*")
        self.qemu = subprocess.Popen([
            "qemu-system-x86_64", "-accel", "tcg", "-m", "1536", "-nodefaults", "-nic", "none",
            "-display", "none", "-kernel", kernel, "-initrd", initrd,
            "-append", "root=/dev/vda rw console=ttyS0 quiet security=selinux enforcing=1 "
            "audit_backlog_limit=8192 systemd.default_timeout_start_sec=600",
            "-drive", f"file={DISK},format=raw,if=virtio,cache=unsafe",
            "-device", "virtio-rng-pci",
            "-serial", "unix:/srv/ttyS0,server=on", "-serial", "unix:/srv/ttyS1,server=on",
            "-serial", f"pipe:{KEY}/device",
        ], stdin=subprocess.DEVNULL, stderr=self.log)
        self.shell, self.console = Console("/srv/ttyS0", self.log), Console("/srv/ttyS1", self.log)
        for prompt, text in [("login: ", "root"), ("Password: ", PASSWORD), *answers]:
            self.shell.answer(prompt, text)
        self.shell.answer("# ", "exec env TERM=dumb PS1= PS2= SYSTEMD_PAGER= bash --norc --noediting")
        self.attempt("stty -echo cols 200; dmesg -n 1; systemctl is-system-running --wait")

    def power_off(self):
        self.shell.sendline("poweroff")
        self.shell.expect(EOF)
        self.qemu.wait()

    def attempt(self, command, *answers):
        """Runs a command as root, and types each answer at its prompt. Returns status and output."""
        self.shell.sendline(f'echo "<""start>"; {command}; echo "<""status $?>"')
        self.shell.expect_exact("<start>")
        output = ""
        for prompt, text in answers:
            if self.shell.expect_exact([prompt, "<status "]) == 1:
                raise AssertionError(f"{command}: no prompt {prompt!r} in {output + self.shell.before!r}")
            output += self.shell.before + prompt
            time.sleep(0.5)
            self.shell.sendline(text)
        self.shell.expect(r"<status (\d+)>")
        return int(self.shell.match[1]), (output + self.shell.before).replace("\r", "").strip()

    def sh(self, command, *answers):
        """Runs a command that must succeed, and returns its output."""
        status, output = self.attempt(command, *answers)
        assert status == 0, f"{command}: exit status {status}\n{output}"
        return output
