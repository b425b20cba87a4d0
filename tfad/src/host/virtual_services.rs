//! Which services may be virtual while the configuration does not load.
//!
//! The override must work then, but a virtual user must not get that of a Unix account with the
//! same name. So the host goes by the last file that loaded, and by what the broken one seems to say.

use std::fs;
use std::path::Path;

use tfad_api::paths;
use tfad_config::Config;

use super::Broken;

/// Notes the virtual services of a configuration that has loaded, for a later start.
pub fn note(state_dir: &Path, config: &Config) {
    let path = state_dir.join(paths::VIRTUAL_SERVICES_FILE);
    let names = config.virtual_services.join("\n");
    if fs::read_to_string(&path).unwrap_or_default() != names {
        let _ = fs::write(path, names);
    }
}

/// Each word of a broken file from a key that looks like `virtual_services` to the end of its list.
pub fn listed_in(text: &str) -> Vec<String> {
    let uncommented = Vec::from_iter(text.lines().flat_map(|it| it.split('#').next())).join("\n");
    let lists = uncommented.split("virtual").skip(1);
    let lists = lists.flat_map(|rest| rest.split(']').next());
    let separates = |c: char| c.is_whitespace() || "\"',=[".contains(c);
    let words = lists.flat_map(|list| list.split(separates));
    words.map(str::to_owned).collect()
}

pub fn may_include(service: &str, state_dir: &Path, broken: &Broken) -> bool {
    let noted =
        fs::read_to_string(state_dir.join(paths::VIRTUAL_SERVICES_FILE)).unwrap_or_default();
    let listed = broken.virtual_services.iter().map(String::as_str);
    noted.lines().chain(listed).any(|name| name.eq_ignore_ascii_case(service))
}
