//! OpenSSH's server. sshd itself says what its configuration means; nothing here writes to it.

pub mod config;
pub mod dropin;
pub mod edit;
pub mod keys;
mod preview;
pub mod reload;
pub mod settings;

use std::cell::OnceCell;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::unistd::User;

use self::config::MatchBlock;
use self::keys::Keys;
use self::preview::{Changes, Preview};
use self::settings::Settings;
use crate::error::{Error, Kind, Result};

/// sshd's PAM service.
pub const SERVICE: &str = "sshd";

/// The terminal that `service` names to PAM, if it is sshd's. That marks a login as remote.
pub fn terminal_of(service: &str) -> Option<String> {
    (service == SERVICE).then(|| "ssh".into())
}

const PROGRAMS: [&str; 3] = ["/usr/sbin/sshd", "/usr/bin/sshd", "/usr/local/sbin/sshd"];
const CONFIGS: [&str; 2] = [dropin::MAIN, "/usr/etc/ssh/sshd_config"];
/// The first version of OpenSSH that expands wildcards in `AuthorizedKeysFile`.
const FIRST_WITH_WILDCARDS: u32 = 10;
/// A directory that Debian's sshd needs even for `-t`. It exists only while the service runs.
const PRIVSEP_DIR: &str = "/run/sshd";

/// sshd with one configuration: the host's, or a preview of it.
pub struct Sshd {
    program: &'static str,
    config: PathBuf,
    /// The settings that apply where no `Match` block does.
    pub settings: Settings,
    /// The `Match` blocks that affect authentication.
    pub blocks: Vec<MatchBlock>,
    major_version: OnceCell<Option<u32>>,
    preview: Option<Preview>,
}

impl Sshd {
    /// Reads the host's configuration. Fails if `sshd -t` does.
    pub fn current() -> Result<Self> {
        Self::load(host_config().into(), None)
    }

    /// sshd as it would be after `changes`.
    fn preview(changes: &Changes<'_>) -> Result<Self> {
        let preview = Preview::of(host_config(), changes)?;
        Self::load(preview.main(), Some(preview))
    }

    fn load(config: PathBuf, preview: Option<Preview>) -> Result<Self> {
        let program = PROGRAMS.into_iter().find(|path| Path::new(path).exists());
        let missing = || Error::new(Kind::NotFound, "sshd is not installed in /usr/sbin");
        let mut sshd = Self {
            program: program.ok_or_else(missing)?,
            config,
            settings: Settings::default(),
            blocks: Vec::new(),
            major_version: OnceCell::new(),
            preview,
        };
        if let Err(error) = sshd.run(&["-t"]) {
            if !error.message.contains(PRIVSEP_DIR) {
                return Err(error);
            }
            let made = DirBuilder::new().mode(0o755).create(PRIVSEP_DIR);
            made.map_err(|cause| Error::file("create", Path::new(PRIVSEP_DIR), cause))?;
            sshd.run(&["-t"])?;
        }
        sshd.settings = Settings::parse(&sshd.run(&["-T"])?);
        let mut blocks = config::match_blocks(&sshd.config)?;
        for MatchBlock { place, .. } in &mut blocks {
            if let Some((_, real)) = sshd.copies().find(|(copy, _)| *copy == place.file) {
                place.file = real.into();
            }
        }
        Ok(Self { blocks, ..sshd })
    }

    fn copies(&self) -> impl Iterator<Item = (PathBuf, &Path)> {
        self.preview.iter().flat_map(Preview::copies)
    }

    /// Whether this preview includes `file`.
    fn reads(&self, file: &Path) -> bool {
        self.copies().any(|(_, real)| real == file)
    }

    /// Returns the `Match` blocks that `protect` did not write.
    pub fn admins_blocks(&self) -> impl Iterator<Item = &MatchBlock> {
        self.blocks.iter().filter(|block| block.place.file != Path::new(dropin::PATH))
    }

    /// Returns the keys of `user`, to whom `settings` apply.
    pub fn keys_of(&self, user: &User, settings: &Settings) -> Keys {
        let version = self.major_version.get_or_init(|| {
            // An sshd that lacks this flag tells its version along with its usage.
            let output = Command::new(self.program).arg("-V").stdin(Stdio::null()).output().ok()?;
            let said = String::from_utf8_lossy(&output.stderr);
            said.split_once("OpenSSH_")?.1.split('.').next()?.parse().ok()
        });
        Keys::of(user, settings, *version >= Some(FIRST_WITH_WILDCARDS))
    }

    /// Returns the settings for `user`, from an address that no block is likely to name.
    pub fn settings_for(&self, user: &str) -> Result<Settings> {
        if self.blocks.is_empty() || user.contains(',') {
            return Ok(self.settings.clone());
        }
        let port = self.settings.get("port");
        let connection =
            format!("user={user},host=client.invalid,addr=192.0.2.1,laddr=192.0.2.2,lport={port}");
        Ok(Settings::parse(&self.run(&["-T", "-C", &connection])?))
    }

    fn run(&self, arguments: &[&str]) -> Result<String> {
        let mut command = Command::new(self.program);
        command.args(arguments).arg("-f").arg(&self.config);
        let output = command.stdin(Stdio::null()).output();
        let output = output.map_err(|cause| Error::file("run", Path::new(self.program), cause))?;
        if output.status.success() {
            return Ok(String::from_utf8_lossy(&output.stdout).into());
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        let mut complaint = complaint.lines().collect::<Vec<_>>().join("; ");
        for (copy, real) in self.copies() {
            complaint = complaint.replace(&*copy.to_string_lossy(), &real.to_string_lossy());
        }
        let cause = format!("`sshd {}` fails: {complaint}", arguments[0]);
        Err(Error::new(Kind::Invalid, cause))
    }
}

fn host_config() -> &'static Path {
    let [usual, _] = CONFIGS;
    Path::new(CONFIGS.into_iter().find(|path| Path::new(path).exists()).unwrap_or(usual))
}
