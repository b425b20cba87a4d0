//! OpenSSH's server. sshd itself says what its configuration means; nothing here writes to it.

pub mod config;
pub mod dropin;
pub mod reload;
pub mod settings;

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use self::config::MatchBlock;
use self::settings::Settings;
use crate::error::{Error, Kind, Result};

/// sshd's PAM service.
pub const SERVICE: &str = "sshd";

const PROGRAMS: [&str; 3] = ["/usr/sbin/sshd", "/usr/bin/sshd", "/usr/local/sbin/sshd"];
const CONFIGS: [&str; 2] = ["/etc/ssh/sshd_config", "/usr/etc/ssh/sshd_config"];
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
    _preview: Option<TempDir>,
}

impl Sshd {
    /// Reads the host's configuration. Fails if `sshd -t` does.
    pub fn current() -> Result<Self> {
        Self::load(host_config().into(), None)
    }

    /// sshd as it would be if the drop-in held `text`.
    pub fn preview(text: &[u8]) -> Result<Self> {
        let unwritable = |cause| Error::file("write a preview in", &std::env::temp_dir(), cause);
        let directory = TempDir::new().map_err(unwritable)?;
        let [dropin, main] = ["tfa.conf", "sshd_config"].map(|name| directory.path().join(name));
        let config = config::with_dropin(host_config(), Path::new(dropin::PATH), &dropin)?;
        fs::write(&dropin, text).map_err(unwritable)?;
        fs::write(&main, config).map_err(unwritable)?;
        let previewed = [(main.clone(), host_config()), (dropin, Path::new(dropin::PATH))];
        let mut sshd = Self::load(main, Some(directory))?;
        for block in &mut sshd.blocks {
            if let Some((_, real)) = previewed.iter().find(|(copy, _)| *copy == block.place.file) {
                block.place.file = real.into();
            }
        }
        Ok(sshd)
    }

    fn load(config: PathBuf, preview: Option<TempDir>) -> Result<Self> {
        let program = PROGRAMS.into_iter().find(|path| Path::new(path).exists());
        let missing = || Error::new(Kind::NotFound, "sshd is not installed in /usr/sbin");
        let mut sshd = Self {
            program: program.ok_or_else(missing)?,
            config,
            settings: Settings::default(),
            blocks: Vec::new(),
            _preview: preview,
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
        sshd.blocks = config::match_blocks(&sshd.config)?;
        Ok(sshd)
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
        let complaint = complaint.lines().collect::<Vec<_>>().join("; ");
        let [copy, real] = [&self.config, host_config()].map(Path::to_string_lossy);
        let complaint = complaint.replace(&*copy, &real);
        let cause = format!("`sshd {}` fails: {complaint}", arguments[0]);
        Err(Error::new(Kind::Invalid, cause))
    }
}

fn host_config() -> &'static Path {
    let [usual, _] = CONFIGS;
    Path::new(CONFIGS.into_iter().find(|path| Path::new(path).exists()).unwrap_or(usual))
}
