"""The life of tfa on an enforcing host, from before its policy module is loaded to its purge.

The checks run in the order of this file, and each starts from what the one before has left.
"""

import collections
import json
import re
import subprocess
import time
from pathlib import Path

from guest import DISK, PASSWORD, Guest

CODE = "Verification code: "
TYPE_PASSWORD = ("assword", PASSWORD)
SAFE_MODE = ("Type safe-mode", "safe-mode")
SECRETS = {"root": "10" * 20, "alice": "a1" * 20, "carol": "ca" * 20}
BOOLEANS = ["tfad_send_mail", "tfad_connect_http", "tfad_exec_programs"]

CHECKS = []
counters = collections.Counter()


def check(function):
    CHECKS.append(function)


def code(user):
    counters[user] += 1
    oathtool = ["oathtool", f"--counter={counters[user]}", SECRETS[user]]
    return subprocess.check_output(oathtool, text=True).strip()


def enrol_everyone(guest, tfactl="tfactl"):
    lines = "".join(f"HOTP {user} - {secret} {counters[user]}\\n" for user, secret in SECRETS.items())
    guest.sh(f"printf '{lines}' | {tfactl} import oath -")


def ssh(user, command="id -Z"):
    return f"ssh -qt -o NumberOfPasswordPrompts=1 {user}@127.0.0.1 '{command}'"


def log_in(user):
    return [TYPE_PASSWORD, (CODE, code(user))]


def takes_only_the_right_code(guest, user, command, code_of):
    """Runs `command` in a session of `user`. It must ask for a password and a code, and print a uid."""
    session = ssh(user, f"{command}; echo first=$?; {command}; echo second=$?")
    answers = [*log_in(user), TYPE_PASSWORD, (CODE, "000000"), *log_in(code_of)]
    refused, passed = guest.sh(session, *answers).split("first=")
    assert "uid=" not in refused and not passed.startswith("0"), refused
    assert "uid=" in passed and "second=0" in passed, passed


def findings(guest):
    _, output = guest.attempt("tfactl doctor --json 2>/dev/null")
    found = json.loads(output)["findings"]
    return [(it["severity"], it["fix"]) for it in found if it["check"] == "selinux"]


def daemon_label(guest, unit="tfad"):
    return guest.sh(f"tr -d '\\0' </proc/$(systemctl show --value -p MainPID {unit})/attr/current")


def denials(guest):
    _, found = guest.attempt("grep -ahE 'avc: +denied|SELINUX_ERR' /var/log/audit/audit.log <(dmesg)")
    return found.splitlines()


def our_denials(guest):
    return "\n".join(line for line in denials(guest) if re.search(r":(tfad|tfa_key|tfa_web)_\w*t:", line))


@check
def without_policy_tools_the_package_installs_and_says_what_is_missing(guest):
    assert "Install policycoreutils" in Path("/srv/install.log").read_text()
    assert guest.sh("getenforce") == "Enforcing"
    assert ":tfad_t:" not in daemon_label(guest)
    enrol_everyone(guest)


@check
def without_the_module_doctor_finds_a_problem_and_protect_refuses(guest):
    ((severity, fix),) = findings(guest)
    assert severity == "problem" and "module load" in fix
    status, output = guest.attempt("tfactl protect sshd --yes")
    assert status == 3 and "nothing is changed, since SELinux" in output, output
    guest.sh("! grep -r pam_tfa /etc/pam.d")
    guest.sh("setenforce 0")
    assert findings(guest) == [("warning", fix)]
    guest.sh("setenforce 1")


@check
def an_upgrade_confines_the_daemon_and_allows_what_is_configured(guest):
    guest.sh("cp /opt/tests/tfad.toml /etc/tfa/ && dpkg --install /opt/tests/tfa*.deb")
    assert ":tfad_t:" in daemon_label(guest)
    assert findings(guest) == []
    assert guest.sh("getsebool tfad_connect_postgresql").endswith("off")
    guest.sh("rm /etc/tfa/tfad.toml && systemctl reload tfad")
    guest.sh("tfactl protect sshd login su sudo polkit-1 --yes")
    guest.sh("until ssh-keyscan -t ed25519 127.0.0.1; do sleep 1; done")
    assert ":unconfined_t:" in guest.sh(ssh("alice"), *log_in("alice"))


@check
def an_override_from_a_rescue_system_admits_root_to_a_confined_daemon(guest):
    guest.power_off()
    rescue = "cd /var/lib/tfad/backup\nwrite /dev/null skip_tfa_for_root\n"
    subprocess.run(["debugfs", "-w", DISK], input=rescue, text=True, capture_output=True, check=True)
    guest.boot(SAFE_MODE)
    assert guest.sh("ls -A /var/lib/tfad/backup") == ""
    assert guest.sh("getenforce") == "Enforcing"
    assert ":tfad_t:" in daemon_label(guest)
    guest.sh("setsebool tfad_connect_any=off " + " ".join(f"{it}=off" for it in BOOLEANS))


@check
def ssh_takes_only_the_right_code(guest):
    status, output = guest.attempt(ssh("carol"), TYPE_PASSWORD, (CODE, "000000"))
    assert status == 255, output
    assert ":staff_t:" in guest.sh(ssh("carol"), *log_in("carol"))


@check
def the_console_takes_only_the_right_code(guest):
    console = guest.console
    for typed, outcome in [("000000", "Login incorrect"), (code("alice"), "alice@testhost")]:
        console.sendline("alice")
        console.answer("Password: ", PASSWORD)
        console.answer(CODE, typed)
        console.expect(["Login incorrect", "alice@testhost"])
        assert console.after == outcome
        console.expect_exact(["login: ", "$ "])
    console.sendline("exit")


@check
def a_security_key_passes_at_the_console_and_for_the_sudo_of_a_confined_user(guest):
    # The line gets the label of a hidraw device.
    guest.sh("stty -F /dev/ttyS2 raw -echo clocal && chcon -t usb_device_t /dev/ttyS2")
    guest.sh("tfactl enroll carol --key --key-device /dev/ttyS2")
    guest.sh("sed -i 's|required pam_tfa.so|& key_device=/dev/ttyS2|' /etc/pam.d/{login,sudo}")
    console = guest.console
    console.expect_exact("login: ")
    for command, outcome in [("carol", "carol@testhost"), ("sudo id", "uid=0")]:
        console.sendline(command)
        console.answer(*TYPE_PASSWORD)
        console.expect_exact([outcome, CODE])
        assert console.after == outcome and "Touch your security key." in console.before
    console.sendline("exit")
    guest.sh("sed -i 's| key_device=/dev/ttyS2||' /etc/pam.d/{login,sudo}")
    guest.sh("tfactl remove carol --device key")


@check
def sudo_takes_only_the_right_code(guest):
    for user in ["alice", "carol"]:
        takes_only_the_right_code(guest, user, "sudo id", user)


@check
def polkit_takes_the_code(guest):
    rule = 'polkit.addRule(function(action) { if (action.id == "org.tfad.view") return "auth_self"; });'
    guest.sh(f"echo '{rule}' >/etc/polkit-1/rules.d/10-tests.rules")
    assert "oath" in guest.sh(ssh("alice", "tfactl list carol"), *log_in("alice"), *log_in("alice"))


@check
def a_confined_user_reaches_the_daemon_on_both_transports_as_a_locker_must(guest):
    both = "tfactl --socket /run/tfad/socket list && tfactl --bus /run/dbus/system_bus_socket list"
    assert guest.sh(ssh("carol", both.replace("list", "list carol")), *log_in("carol")).count("oath") == 2


@check
def an_override_works_once_however_it_is_made(guest):
    touch = [f"touch {it}/backup/skip_tfa_for_alice" for it in ["/var/lib/tfad", "/run/tfad"]]
    for command in [*touch, "tfactl override alice"]:
        guest.sh(command)
        guest.sh(ssh("alice"), TYPE_PASSWORD, SAFE_MODE)
        assert guest.sh("find /var/lib/tfad/backup /run/tfad/backup -type f") == ""


@check
def a_trial_undoes_itself(guest):
    status, output = guest.attempt("tfactl protect chsh --trial 10s </dev/null")
    assert status == 3 and "undone" in output, output
    guest.sh("! grep pam_tfa /etc/pam.d/chsh")


@check
def the_unit_that_rechecks_reports_a_lost_factor_and_no_other(guest):
    guest.sh("systemctl start tfa-recheck.service")
    guest.sh("cp /etc/pam.d/login /root/ && sed -i /pam_tfa/d /etc/pam.d/login")
    guest.sh("until systemctl --quiet is-failed tfa-recheck.service; do sleep 2; done")
    losses = json.loads(guest.sh("cat /run/tfa-recheck/losses.json"))
    assert "sshd" in losses and [service for service in losses if losses[service]] == ["login"], losses
    guest.sh("journalctl --sync && journalctl -q -t tfactl | grep factor-lost")
    guest.sh("cp /root/login /etc/pam.d/")


@check
def the_registry_can_be_backed_up_restored_and_given_a_new_key(guest):
    guest.sh("tfactl backup /root/tfa.age --recipient $(grep -o 'age1.*' /opt/tests/identity)")
    guest.sh("tfactl restore /root/tfa.age --identity /opt/tests/identity")
    guest.sh("tfactl rekey && tfactl metrics && tfactl log")


@check
def doctor_names_the_booleans_that_mail_webhooks_and_exec_need(guest):
    guest.sh("cp /opt/tests/tfad.toml /etc/tfa/ && tfactl set alice email=alice@example.org")
    assert [re.search(r"-P (\w+) on", fix)[1] for _, fix in findings(guest)] == BOOLEANS
    guest.sh("setsebool " + " ".join(f"{it}=on" for it in BOOLEANS) + " && tfactl reload")
    guest.sh("setsid -f python3 /opt/tests/servers.py &>/dev/null")
    guest.sh("until (: </dev/tcp/127.0.0.1/80) 2>/dev/null; do sleep 1; done")
    guest.sh(ssh("alice"), *log_in("alice"))
    assert guest.sh("cat /run/received").split() == ["mail", "webhook"]


@check
def the_web_page_runs_confined_and_shows_an_invitation(guest):
    web = '[web]\\nurl = "http://localhost:8080"\\n'
    guest.sh(f"printf '{web}' >/etc/tfa/tfad.toml && tfactl reload && systemctl start tfa-web")
    assert ":tfa_web_t:" in daemon_label(guest, "tfa-web")
    url = json.loads(guest.sh("tfactl invite alice --passkey --json"))["url"]
    fetch = f"import urllib.request; print(urllib.request.urlopen('{url}').read())"
    assert "Add a passkey" in guest.sh(f'python3 -c "{fetch}"')
    guest.sh("systemctl stop tfa-web")


@check
def a_verifier_and_a_joined_host_each_need_their_boolean(guest):
    # The other end is a second daemon, which runs unconfined as a child of the shell.
    other = "tfactl --socket /root/other/socket"
    guest.sh("mkdir /root/other && cp /usr/sbin/tfad /root/other/ && cd /root/other")
    guest.sh("setsid -f ./tfad --config $PWD/toml --state-dir $PWD/state --socket $PWD/socket &>/dev/null")
    guest.sh(f"cd; until {other} status; do sleep 1; done")
    listen = '[verifier]\\nlisten = "127.0.0.1:7443"\\n'

    guest.sh(f"printf '{listen}' >/etc/tfa/tfad.toml")
    ((_, fix),) = findings(guest)
    assert "tfad_serve_hosts" in fix
    guest.sh("setsebool tfad_serve_hosts=on && tfactl reload")
    guest.sh(f"tfactl host invite other | {other} join 127.0.0.1:7443 --token-file -")
    guest.sh(f"echo {code('alice')} | {other} try alice")
    guest.sh(f"{other} leave && rm /etc/tfa/tfad.toml && tfactl reload")

    guest.sh(f"printf '{listen}' >/root/other/toml && {other} reload")
    enrol_everyone(guest, other)
    guest.sh("setsebool tfad_serve_hosts=off tfad_connect_verifier=on")
    guest.sh(f"{other} host invite guest | tfactl join 127.0.0.1:7443 --token-file - --discard")
    guest.sh(ssh("alice"), *log_in("alice"))
    assert findings(guest) == []
    guest.sh("tfactl leave && setsebool tfad_connect_verifier=off")


@check
def the_registry_can_be_in_postgresql(guest):
    guest.sh("systemctl start postgresql@17-main")
    sql = "-c \"CREATE USER tfad PASSWORD 'secret'\" -c 'CREATE DATABASE tfad OWNER tfad'"
    guest.sh(f"setpriv --reuid postgres psql {sql}")
    url = "postgresql://tfad:secret@localhost/tfad?sslmode=require"
    guest.sh(f"printf '[store]\\nurl = \"{url}\"\\n' >/etc/tfa/tfad.toml")
    ((_, fix),) = findings(guest)
    assert "tfad_connect_postgresql" in fix
    guest.sh("setsebool tfad_connect_postgresql=on; tfactl reload; tfactl init")
    enrol_everyone(guest)
    assert json.loads(guest.sh("tfactl status --json"))["store"]["kind"] == "postgresql"
    guest.sh(ssh("alice"), *log_in("alice"))


# This comes late because, under the stock policy, su delays later logins by 25 s.
@check
def su_takes_only_the_right_code(guest):
    for user in ["carol", "alice"]:
        takes_only_the_right_code(guest, user, "su -c id root", "root")


@check
def no_denial_involves_our_types(guest):
    # The stock policy has denials of its own, which show that the log is being read.
    assert any("denied" in line for line in denials(guest))
    assert our_denials(guest) == ""


@check
def a_purge_unloads_the_module_and_leaves_the_registry_with_a_valid_label(guest):
    guest.sh("dpkg --purge tfa-web tfa")
    guest.sh("! semodule --list-modules | grep -x tfa && ! getsebool tfad_send_mail")
    assert ":var_lib_t:" in guest.sh("stat -c %C /var/lib/tfad/key")
    guest.sh(ssh("alice"), TYPE_PASSWORD)


def main():
    with open("/srv/consoles.log", "w", buffering=1) as log:
        guest = Guest(log)
        try:
            guest.boot()
            for function in CHECKS:
                started = time.monotonic()
                function(guest)
                print(f"ok  {function.__name__} ({time.monotonic() - started:.0f} s)")
        except Exception:
            print("---- the guest's consoles ----", Path(log.name).read_text()[-8000:], sep="\n")
            # The root shell may still be at a prompt.
            guest.shell.send("\x03\n")
            guest.shell.timeout = 60
            print("---- denials that involve tfa's types ----", our_denials(guest), sep="\n")
            raise
        finally:
            guest.qemu.kill()
    print(f"{len(CHECKS)} passed, 0 failed")


if __name__ == "__main__":
    main()
