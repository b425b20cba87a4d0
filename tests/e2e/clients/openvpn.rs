//! OpenVPN's server with its PAM plugin, and its client.

use tfa_tests::{Device, PASSWORD};

use crate::packages::machine::Machine;

const CONNECTED: &str = "Initialization Sequence Completed";
const REFUSED: &str = "AUTH_FAILED";

/// A machine whose VPN is protected with `options`, and alice's device. `answers` tells the plugin
/// what to answer to each prompt.
fn serve(options: &str, answers: &str) -> Option<(Machine, Device)> {
    let machine = super::boot()?;
    machine.sh("dpkg --install /root/tfa.deb");
    let phone = machine.enroll("alice");
    machine.write("/etc/pam.d/openvpn", "@include common-auth\n@include common-account\n");
    machine.write(
        "/etc/openvpn/server/vpn.conf",
        format!(
            "dev tun\nserver 10.8.0.0 255.255.255.0\nlocal 127.0.0.1\ndisable-dco
             ca vpn.crt\ncert vpn.crt\nkey vpn.key\ndh none\nverify-client-cert none
             plugin /usr/lib/openvpn/openvpn-plugin-auth-pam.so \"openvpn {answers}\"
             auth-gen-token\n"
        ),
    );
    machine.sh(&format!(
        "tfactl protect openvpn {options} --yes
         cd /etc/openvpn/server
         openssl req -x509 -newkey ed25519 -noenc -subj /CN=vpn -keyout vpn.key -out vpn.crt
         systemctl start openvpn-server@vpn"
    ));
    let doctor = machine.attempt("tfactl doctor").stdout;
    assert!(!doctor.contains("can ask only once"), "{doctor}");
    Some((machine, phone))
}

/// Connects as alice from `address`, and returns [`CONNECTED`] or [`REFUSED`].
fn connect(machine: &Machine, address: &str, password: &str, code: Option<&str>) -> &'static str {
    machine.write("/root/login", format!("alice\n{password}\n"));
    let challenge = code.map_or("", |_| "--static-challenge Code: 0");
    // Where it sees systemd, the client asks through that and not on its terminal.
    let mut client = machine.root_terminal(&format!(
        "exec unshare --mount sh -c 'mount -t tmpfs none /run/systemd; exec \"$@\"' - \
             openvpn --writepid /root/client.pid --client --dev null --route-nopull --ifconfig-noexec --disable-dco \
             --remote 127.0.0.1 --local {address} --lport 0 --ca /etc/openvpn/server/vpn.crt \
             --auth-user-pass /root/login {challenge}"
    ));
    if let Some(code) = code {
        client.expect("CHALLENGE: Code:");
        tfa_tests::wait_until("the client reads its terminal", || !client.echoes());
        client.send_line(code);
    }
    let outcome = client.expect_any(&[CONNECTED, REFUSED]);
    machine.attempt("kill -KILL $(cat /root/client.pid)");
    client.finish();
    outcome
}

#[test]
#[ignore = "needs root"]
fn a_static_challenge_answers_the_second_prompt() {
    let Some((machine, phone)) = serve("", "login USERNAME password PASSWORD verification OTP")
    else {
        return;
    };
    let connect = |password, code| connect(&machine, "127.0.0.2", password, code);
    let (right, wrong) = (phone.code(), phone.wrong_code());

    assert_eq!(connect(PASSWORD, None), REFUSED);
    assert_eq!(connect(PASSWORD, Some(&wrong)), REFUSED);
    assert_eq!(connect("guess", Some(&right)), REFUSED);
    assert_eq!(connect(PASSWORD, Some(&right)), CONNECTED);
}

#[test]
#[ignore = "needs root"]
fn one_prompt_takes_both_factors_and_remember_goes_by_the_clients_address() {
    let Some((machine, phone)) = serve("--one-prompt", "") else { return };
    machine.write("/etc/tfa/tfad.toml", crate::outcome::REMEMBER);
    machine.sh("tfactl reload");
    let connect = |address, typed: &str| connect(&machine, address, typed, None);
    let (home, elsewhere) = ("127.0.0.2", "127.0.0.3");

    assert_eq!(connect(home, &format!("guess{}", phone.code())), REFUSED);
    assert_eq!(connect(home, PASSWORD), REFUSED);
    assert_eq!(connect(home, &format!("{PASSWORD}{}", phone.next_code())), CONNECTED);
    machine.sh("tfactl log alice").says("login pass reason=code rhost=\"127.0.0.2\"");

    assert_eq!(connect(home, PASSWORD), CONNECTED);
    assert_eq!(connect(home, &format!("{PASSWORD}{}", phone.code())), CONNECTED);
    assert_eq!(connect(elsewhere, PASSWORD), REFUSED);
}
