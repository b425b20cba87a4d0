//! The package tfa-web under its unit, and the cookbook's push through a real ntfy server.

use std::fs;
use std::sync::Arc;

use serde_json::Value;
use tfa_tests::CODE_PROMPT;
use tfa_tests::web::{link_in, number_in};

use crate::packages::web_deb;
use crate::web::visitor::{Passkey, Visitor};
use crate::web::{URL, certify, recipe};

const WEB: &str = "
    [web]
    url = 'https://login.example.test'
    listen = '127.0.0.1:443'
    certificate_file = '/etc/tfa-web/cert.pem'
    key_file = '/etc/tfa-web/key.pem'";

/// A server that admits only the sender's token, and alice's password for her own topic.
const NTFY: &str = r#"
    echo 127.0.0.1 login.example.test >>/etc/hosts
    cat >/root/ntfy.yml <<END
listen-http: 127.0.0.1:2587
auth-file: /root/ntfy.db
auth-default-access: deny-all
END
    export NTFY_CONFIG_FILE=/root/ntfy.yml NTFY_PASSWORD=secret
    systemd-run --unit=own-ntfy ntfy serve --config /root/ntfy.yml
    until curl --silent http://127.0.0.1:2587/v1/health; do sleep 0.2; done
    ntfy user add tfad; ntfy access tfad 'login-*' write-only
    ntfy user add alice; ntfy access alice login-alice read-only
    ntfy token add tfad 2>&1 | grep -o 'tk_[a-z0-9]*' >/etc/tfa/ntfy-token"#;

#[test]
#[ignore = "needs root"]
fn the_packaged_page_is_off_until_enabled_and_ntfy_delivers_a_link_that_approves() {
    let Some(machine) = super::boot().map(Arc::new) else { return };
    machine.write("/root/web.deb", fs::read(web_deb()).unwrap());
    machine
        .sh("dpkg --install /root/tfa.deb /root/web.deb")
        .says("tfa-web is installed, and is off");
    machine.sh("! systemctl is-active tfa-web && ! systemctl is-enabled tfa-web");

    let dir = tempfile::tempdir().unwrap();
    certify(dir.path(), "login.example.test");
    for name in ["cert.pem", "key.pem"] {
        machine.write(&format!("/etc/tfa-web/{name}"), fs::read(dir.path().join(name)).unwrap());
    }
    let push =
        recipe("A push with ntfy", &[("https://ntfy.example.org/", "http://127.0.0.1:2587/")]);
    machine.write("/etc/tfa/tfad.toml", push + WEB);
    machine.sh(NTFY);
    machine.sh("chown root:tfad /etc/tfa/*; chgrp tfa-web /etc/tfa-web/key.pem; chmod 640 /etc/tfa/* /etc/tfa-web/key.pem
         tfactl reload; tfactl set alice ntfy=login-alice; systemctl enable --now tfa-web
         systemd-analyze security --threshold=15 tfa-web");
    // Its user can read nothing of tfad's, and call nothing that tfactl calls.
    let as_web = "setpriv --reuid tfa-web --regid tfa-web --clear-groups";
    machine.attempt(&format!("{as_web} cat /var/lib/tfad/key")).exits(1);
    machine.attempt(&format!("{as_web} tfactl invite alice")).exits(3);

    let inside = machine.clone();
    let visitor = Visitor::with(URL, move || {
        let mut curl = inside.command(r#"exec curl --cacert /etc/tfa-web/cert.pem "$@""#);
        curl.arg("curl");
        curl
    });
    let passkey = Passkey::new();
    visitor.get(&link_in(&machine.sh("tfactl invite alice").stdout)).add(&passkey).says("is added");
    machine.protect_sshd();

    let mut ssh = machine.ssh("alice");
    let prompt = ssh.expect(CODE_PROMPT);
    let poll = "curl --silent --user alice:secret 'http://127.0.0.1:2587/login-alice/json?poll=1'";
    machine.until(&format!("{poll} | grep click"));
    let message: Value = machine.sh(poll).says("alice").says("testhost").json();
    let page = visitor.get(message["click"].as_str().unwrap());
    page.approve(&passkey, &number_in(&prompt)).says("Approved");
    ssh.send_hidden("").finish().ok().says("welcome");

    machine.sh("dpkg --install /root/web.deb; systemctl is-active tfa-web");
    machine.sh("dpkg --remove tfa-web; ! systemctl is-active tfa-web");
}
