//! The passwd and group files that nss_wrapper serves.

use std::fs;
use std::path::Path;

use nix::unistd::{User, geteuid};

const FIRST_UID: u32 = 61_001;
const FIRST_GID: u32 = 62_001;

#[derive(Default)]
pub struct Users {
    pub names: Vec<String>,
    pub groups: Vec<(String, Vec<String>)>,
}

impl Users {
    pub fn uid(&self, name: &str) -> u32 {
        let at = self.names.iter().position(|known| known == name);
        FIRST_UID + at.expect("the rig has no such user") as u32
    }

    /// Each user has a group of the same name and number. Root and the tester are there too.
    pub fn write(&self, dir: &Path) {
        let mut accounts = vec![("root".to_owned(), 0)];
        if !geteuid().is_root() {
            let tester = User::from_uid(geteuid()).ok().flatten().map(|user| user.name);
            let tester = tester.filter(|name| !self.names.contains(name));
            accounts.push((tester.unwrap_or("tester".into()), geteuid().as_raw()));
        }
        accounts.extend(self.names.iter().map(|name| (name.clone(), self.uid(name))));

        let (mut passwd, mut group) = (String::new(), String::new());
        for (name, id) in accounts {
            passwd += &format!("{name}:x:{id}:{id}::{}/home/{name}:/bin/sh\n", dir.display());
            group += &format!("{name}:x:{id}:\n");
        }
        for ((name, members), gid) in self.groups.iter().zip(FIRST_GID..) {
            group += &format!("{name}:x:{gid}:{}\n", members.join(","));
        }
        fs::write(dir.join("passwd"), passwd).unwrap();
        fs::write(dir.join("group"), group).unwrap();
    }
}
