//! The example playbook, run by Ansible over SSH as the user `deploy`.

use tfa_tests::{CODE_PROMPT, PASSWORD, product};

const KEY: &str = "type the key: ";

#[test]
#[ignore = "needs root"]
fn the_example_playbook_rolls_tfa_out_and_changes_nothing_the_second_time() {
    let Some(machine) = super::boot() else { return };
    let playbook = std::fs::read(product::source("packaging/ansible.yml")).unwrap();
    machine.write("/root/ansible.yml", playbook);
    machine.write(
        "/root/inventory",
        format!(
            "web01 ansible_host=127.0.0.1 ansible_user=deploy ansible_become_password={PASSWORD}"
        ),
    );
    machine.sh(&format!(
        "useradd --create-home --groups sudo deploy; echo deploy:{PASSWORD} | chpasswd -c SHA512
         ssh-keygen -q -t ed25519 -N '' -f /root/.ssh/id_ed25519
         install -D /root/.ssh/id_ed25519.pub /home/deploy/.ssh/authorized_keys"
    ));
    let play = || {
        let script = r#"cd /root; export ANSIBLE_PIPELINING=1 ANSIBLE_PYTHON_INTERPRETER=python3
            ansible-playbook -i inventory ansible.yml \
                -e '{"tfa_package": "tfa.deb", "tfa_people": ["alice"]}' 2>&1"#;
        // It waits for each task anew, where a whole play might take too long on a busy machine.
        let mut play = machine.root_terminal(script);
        while play.expect_any(&["TASK", "PLAY RECAP"]) == "TASK" {}
        play.finish().ok()
    };

    play().says("changed=8 ");
    // Both the login and `become` now meet a protected service.
    play().says("changed=0 ");
    machine.sh("tfactl status").says("sshd, sudo, sudo-i\n");

    let invitation = machine.sh("cat /root/invitations/alice@web01").stdout;
    let mut ssh = machine.ssh("alice");
    ssh.answer("Invitation code: ", invitation.trim()).expect(KEY);
    ssh.expect(CODE_PROMPT);
}
