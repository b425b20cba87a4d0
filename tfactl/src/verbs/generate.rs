use std::fs;
use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use super::Arguments;
use crate::context::Context;
use crate::error::{Answer, Error, Result};
use crate::ui::manual;

/// Write the shell completions and the manual page
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {
    /// Gets tfactl.bash, _tfactl, tfactl.fish and tfactl.8
    dir: PathBuf,
}

impl Args {
    pub fn run(self, _: &mut Context) -> Result<Answer> {
        fs::create_dir_all(&self.dir).map_err(|cause| Error::file("create", &self.dir, cause))?;
        for (name, content) in [
            ("tfactl.bash", completions(Shell::Bash)),
            ("_tfactl", completions(Shell::Zsh)),
            ("tfactl.fish", completions(Shell::Fish)),
            ("tfactl.8", manual::render(Arguments::command()).into()),
        ] {
            let path = self.dir.join(name);
            fs::write(&path, content).map_err(|cause| Error::file("write", &path, cause))?;
        }
        Ok(Answer::Yes)
    }
}

fn completions(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tfactl", &mut script);
    script
}
