//! A trial of `tfactl protect` under systemd, which ends sessions whole and runs units at boot.

use super::machine::Machine;

const UNDONE: &str = "! grep -r tfa /etc/pam.d /etc/ssh/sshd_config.d && ! ls /var/lib/tfactl";

#[test]
#[ignore = "needs root"]
fn a_trial_is_undone_after_its_session_is_killed_and_after_a_power_cut() {
    let machine = Machine::boot();
    machine.sh("dpkg --install /root/tfa.deb");
    let begin_and_kill_session = |unit: &str, length: &str| {
        let session = format!("--unit={unit} --property=StandardOutput=file:/run/{unit}.out");
        machine.sh(&format!("systemd-run {session} tfactl protect sshd --trial {length}"));
        machine.until(&format!("grep 'on trial' /run/{unit}.out"));
        machine.attempt(&format!("systemctl kill --signal=KILL {unit}"));
    };

    begin_and_kill_session("first", "3s");
    machine.until("grep 'nobody logged in' /run/tfactl/outcome.json");
    machine.sh(UNDONE);
    machine.admits_by_password();

    // An orderly shutdown would let the watcher undo the trial.
    begin_and_kill_session("second", "1h");
    machine.sh("systemctl kill --signal=KILL 'run-*.service'");
    machine.until("! systemctl is-active 'run-*.service'");
    machine.sh("grep pam_tfa /etc/pam.d/sshd");
    machine.reboot();
    machine.sh(UNDONE);
    machine.sh("! find /etc/systemd/system | grep tfactl");
    machine.await_sshd();
    machine.admits_by_password();
}
