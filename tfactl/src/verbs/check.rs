use std::io::ErrorKind;
use std::path::{self, Path, PathBuf};

use nix::unistd::{User, geteuid};
use serde::Serialize;
use tfad_api::{DAEMON_USER, paths};
use tfad_config::{Config, Need};

use crate::context::Context;
use crate::error::{Answer, Error, Result};
use crate::system::rights::with_rights_of;
use crate::ui::output::{count, escape, escape_lines};

/// Validate a configuration
///
/// tfad need not be running. The exit status is 0 for a valid file, 1 for a faulty one, and 3 for
/// one that cannot be read.
///
/// It warns of programs, files, groups and users that the file names and this host lacks. Run as
/// root, it also warns of files that are closed to the user tfad.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tfactl check\n  tfactl check tfad.toml.new")]
pub struct Args {
    /// The configuration [default: /etc/tfa/tfad.toml, which may be absent]
    file: Option<PathBuf>,
}

#[derive(Default, Serialize)]
struct Report {
    file: String,
    valid: bool,
    line: Option<usize>,
    column: Option<usize>,
    message: Option<String>,
    warnings: Vec<String>,
}

impl Args {
    pub fn run(self, context: &mut Context) -> Result<Answer> {
        let out = context.out;
        let path = self.file.as_deref().unwrap_or(Path::new(paths::CONFIG));
        let file = path.to_string_lossy().into_owned();
        let shown = escape(&file);
        let mut warnings = Vec::new();
        let mut text = match tfad_config::load(path) {
            Ok(config) => {
                warnings = look_around(path, &config)?;
                let handlers = count(config.handlers().count(), "handler");
                format!("{shown} is valid, with {handlers}.")
            }
            Err(error) if error.is_absent() && self.file.is_none() => {
                format!("{shown} does not exist, so the defaults apply.")
            }
            Err(tfad_config::Error::Unreadable { path, cause }) => {
                return Err(Error::file("read", &path, cause));
            }
            Err(tfad_config::Error::Invalid { line, column, cause, .. }) => {
                out.warn(format!("{shown}:{line}:{column}: {}", escape(&cause)));
                if out.is_json() {
                    let (line, column, message) = (Some(line), Some(column), Some(cause));
                    out.json(&Report { file, valid: false, line, column, message, warnings })?;
                }
                return Ok(Answer::No);
            }
        };
        for warning in &warnings {
            text += &format!("\n\nWarning: {}", escape_lines(warning));
        }
        out.done(&Report { file, valid: true, warnings, ..Report::default() }, text)
    }
}

/// What tfad would find lacking on this host, as far as the caller can tell.
fn look_around(path: &Path, config: &Config) -> Result<Vec<String>> {
    let daemon = User::from_name(DAEMON_USER).ok().flatten().map(|it| it.uid);
    // That a file is closed to some other user says nothing about tfad.
    let sees_as_tfad = geteuid().is_root() || Some(geteuid()) == daemon;
    let lack = |need: &Need| {
        let cause = need.look().err()?;
        (sees_as_tfad || cause.kind() != ErrorKind::PermissionDenied).then(|| need.problem(&cause))
    };
    let warnings = with_rights_of(daemon, || {
        let path = path::absolute(path)?;
        // A draft that lies elsewhere gets its rights when it is put in place.
        let is_in_place = path.parent() == Path::new(paths::CONFIG).parent();
        let closed = tfad_config::read_text(&path)
            .err()
            .filter(|error| is_in_place && error.is_denied())
            .map(|error| format!("tfad {error}\n{}", tfad_config::how_to_let_read(&path)));
        let needs = config.needs();
        Ok(closed.into_iter().chain(needs.iter().filter_map(lack)).collect())
    });
    warnings
        .map_err(|cause| Error::failure(format!("cannot act as the user {DAEMON_USER}: {cause}")))
}
