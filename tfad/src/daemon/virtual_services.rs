//! Which services may be virtual while the configuration does not load.
//!
//! The override must work then, but a virtual user must not get that of a Unix account with the
//! same name. So the daemon goes by the last file that loaded, and by what the broken one seems to say.

use std::fs;
use std::path::Path;

use tfad_api::paths;
use tfad_config::Config;

/// Notes the virtual services of a configuration that has loaded, for a later start.
pub fn note(state_dir: &Path, config: &Config) {
    let path = state_dir.join(paths::VIRTUAL_SERVICES_FILE);
    let names = config.virtual_services.join("\n");
    if fs::read_to_string(&path).unwrap_or_default() != names {
        let _ = fs::write(path, names);
    }
}

/// `text` is that of the broken file, or empty if it cannot be read.
pub fn guess(state_dir: &Path, text: &str) -> Vec<String> {
    let noted = fs::read_to_string(state_dir.join(paths::VIRTUAL_SERVICES_FILE));
    let uncommented: Vec<&str> = text.lines().flat_map(|it| it.split('#').next()).collect();
    let uncommented = uncommented.join("\n");
    // Each word from a key that looks like `virtual_services` up to the end of its list.
    let lists = uncommented.split("virtual").skip(1);
    let lists = lists.flat_map(|rest| rest.split(']').next());
    let words =
        lists.flat_map(|list| list.split(|c: char| c.is_whitespace() || "\"',=[".contains(c)));
    let noted = noted.unwrap_or_default();
    words.chain(noted.lines()).map(str::to_owned).collect()
}
