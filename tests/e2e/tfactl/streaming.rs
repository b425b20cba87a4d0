//! Long lists are printed as their pages arrive.

use std::io::Read;
use std::process::Stdio;

use tfa_tests::{Process, Rig};

use super::{command, tfactl};
use crate::import::{HEX, import};

/// Several pages, each of which overfills a pipe.
const ACCOUNTS: usize = 2500;

#[test]
fn a_long_list_is_printed_before_it_is_read_to_the_end_and_a_cut_one_is_no_json() {
    let rig = Rig::new();
    let rows = (0..ACCOUNTS).map(|number| format!("user{number},{HEX}\n"));
    let file = format!("user,secret hex\n{}", rows.collect::<String>());
    import(&rig, "csv --virtual --type totp", file).ok();

    for (line, key) in [("list --all --json", "accounts"), ("log --all --json", "events")] {
        let whole = tfactl(&rig, line).ok();
        assert_eq!(whole.json()[key].as_array().unwrap().len(), ACCOUNTS);
        assert_eq!(whole.stdout, format!("{}\n", whole.json()));

        let mut tfactl = command(&rig, line);
        tfactl.stdout(Stdio::piped()).stderr(Stdio::null());
        let mut tfactl = Process::spawn(tfactl);
        let (mut output, mut text) = (tfactl.0.stdout.take().unwrap(), String::new());
        output.by_ref().take(1).read_to_string(&mut text).unwrap();
        rig.kill();
        output.read_to_string(&mut text).unwrap();
        assert_eq!(tfactl.wait(), 3, "{line}");
        let (cut, error) = text.split_once('\n').unwrap();
        assert!(whole.stdout.starts_with(cut) && !cut.ends_with("]}"));
        assert!(error.starts_with("{\"error\":"), "{error}");
        rig.start();
    }
}
