//! Stacks that admins write by hand.

use tfa_tests::{CODE_PROMPT, Host, PASSWORD, SAFE_MODE_PROMPT};

use super::OVERRIDES;

#[test]
#[ignore = "needs root"]
fn an_override_behind_a_jump_in_sshds_stack_admits_once_and_leaves_no_ticket_in_the_shell() {
    let host = Host::builder().protect(&["sshd"]).start();
    let phone = host.enroll("alice");
    // pam_listfile's setcred always succeeds, so setcred jumps over the module for everyone.
    host.sh("echo bob >/etc/exempt
         jump='auth [success=1 default=ignore] pam_listfile.so'
         sed -i \"/pam_tfa/i $jump item=user sense=allow file=/etc/exempt onerr=fail\" /etc/pam.d/sshd
         tfactl override alice")
        .ok();

    let mut ssh = host.ssh("alice@localhost env");
    ssh.answer("Password: ", PASSWORD);
    ssh.answer(SAFE_MODE_PROMPT, "safe-mode");
    let shell = ssh.finish().ok().says("SHELL=");
    assert!(!shell.stdout.contains("PAM_TFA_TICKET"), "{shell}");
    assert_eq!(host.sh(OVERRIDES).ok().stdout, "");

    host.restart_tfad();
    let mut ssh = host.ssh("alice@localhost true");
    ssh.answer("Password: ", PASSWORD);
    assert_eq!(ssh.expect_any(&[SAFE_MODE_PROMPT, CODE_PROMPT]), CODE_PROMPT);
    ssh.send_hidden(&phone.code()).finish().ok();
}

#[test]
#[ignore = "needs root"]
fn a_wrong_password_on_sudos_last_try_leaves_the_override_in_place() {
    let host = Host::builder().protect(&["sudo"]).start();
    // Unlike Debian's, this stack goes on to the module after a wrong password.
    host.sh("echo 'auth required pam_unix.so nodelay' >/etc/pam.d/common-auth
         usermod -aG sudo alice; tfactl override alice")
        .ok();
    let sudo = |passwords: &[&str]| {
        let mut sudo = host.terminal("alice", "sudo id");
        for password in passwords {
            sudo.answer("alice: ", password);
            sudo.answer(SAFE_MODE_PROMPT, "safe-mode");
        }
        sudo.finish()
    };

    sudo(&["a guess"; 3]).exits(1).says("3 incorrect password");
    assert_eq!(host.sh(OVERRIDES).ok().stdout, "skip_tfa_for_alice\n");
    sudo(&[PASSWORD]).ok().says("uid=0");
    assert_eq!(host.sh(OVERRIDES).ok().stdout, "");
}
