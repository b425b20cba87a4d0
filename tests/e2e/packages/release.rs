//! The Debian releases that a test can boot, and their roots.

use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::process::Command;

const BOOTSTRAP: &str = include_str!("bootstrap.sh");
/// The exit status of `bootstrap.sh` for a release that the mirror lacks.
const NOT_ON_THE_MIRROR: i32 = 77;
/// All checkouts share it: a root holds nothing of tfa, and machines never write to it.
/// Remove it to get newer packages.
const CACHE: &str = "/var/cache/tfa-tests";

/// The extra packages of the two roots that tests share, since each list costs a root. The first
/// has the ways to become root, and the second has dbus-broker and the programs that tfa serves.
pub const WAYS_TO_ROOT: &[&str] = &["sudo", "sudo-rs", "polkitd"];
pub const SERVERS: &[&str] = &[
    "sudo",
    "sudo-rs",
    "polkitd",
    "dbus-broker",
    "ansible-core",
    "python3-apt",
    "cockpit-ws",
    "cockpit-bridge",
    "curl",
    "ntfy",
    "openvpn",
    "postfix",
];

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Release {
    Debian12,
    Debian13,
    Testing,
}

impl Release {
    const ALL: [Self; 3] = [Self::Debian12, Self::Debian13, Self::Testing];

    /// The release that the tests run on.
    pub fn own() -> Self {
        let os = fs::read_to_string("/etc/os-release").unwrap();
        let is_own = |release: &Self| os.contains(&format!("CODENAME={}\n", release.suite()));
        Self::ALL.into_iter().find(is_own).unwrap_or(Self::Testing)
    }

    fn suite(self) -> &'static str {
        match self {
            Self::Debian12 => "bookworm",
            Self::Debian13 => "trixie",
            Self::Testing => "testing",
        }
    }

    /// A root with these extra packages, built once for each recipe, or why there can be none.
    pub fn root(self, packages: &[&str]) -> Result<PathBuf, String> {
        let suite = self.suite();
        if self < Self::own() {
            return Err(format!("Debian {suite} is too old for a package built here"));
        }
        let recipe = BuildHasherDefault::<DefaultHasher>::new().hash_one((BOOTSTRAP, packages));
        let root = Path::new(CACHE).join(format!("{suite}-{recipe:016x}"));
        let mut sh = Command::new("sh");
        sh.args(["-c", BOOTSTRAP, "bootstrap.sh"]);
        sh.arg(&root).arg(suite).args(packages);
        // A slow mirror may take longer than `run` waits.
        let built = sh.output().unwrap();
        match built.status.code() {
            Some(0) => Ok(root),
            Some(NOT_ON_THE_MIRROR) => Err(format!("the mirror lacks Debian {suite}")),
            _ => panic!("cannot build {root:?}:\n{}", String::from_utf8_lossy(&built.stderr)),
        }
    }
}
