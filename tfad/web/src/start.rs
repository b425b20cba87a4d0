//! The process: its flags and its settings.

use std::convert::Infallible;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use sd_notify::NotifyState;
use tfad_api::admin::FaultKind;
use tfad_api::client::{Client, Endpoints};
use tfad_api::paths;
use tfad_api::web::GetSettings;
use tfad_config::Web;
use tokio::net::TcpListener;

use crate::log;
use crate::routes::Routes;
use crate::server::Server;
use crate::tls::Certificate;

const TFAD_TIMEOUT: Duration = Duration::from_secs(30);
const ADD_A_SECTION: &str = "Add one with a `url`, and run `tfactl reload`. See tfa-web(8).";

/// The web page of tfa: invitations by link, and approval by passkey. It runs in the foreground.
#[derive(Parser)]
#[command(name = "tfa-web", version)]
struct Flags {
    /// Read the section [web] from this file [default: ask tfad for it]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// tfad's socket
    #[arg(long, value_name = "PATH", default_value = paths::SOCKET)]
    socket: PathBuf,
}

pub fn main() -> ExitCode {
    let Err(error) = run(Flags::parse());
    log(error);
    ExitCode::FAILURE
}

fn run(flags: Flags) -> Result<Infallible, String> {
    let tfad = Endpoints::new(Some(flags.socket), None);
    let web = match flags.config {
        Some(path) => {
            let web = tfad_config::load(&path).map_err(|error| error.to_string())?.web;
            web.ok_or_else(|| format!("{} has no section [web]\n{ADD_A_SECTION}", path.display()))?
        }
        None => ask_for_settings(&tfad)?,
    };
    let files = web.certificate_file.clone().zip(web.key_file.clone());
    let certificate = files.map(|(chain, key)| Certificate::load(chain, key)).transpose()?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|cause| format!("cannot start: {cause}"))?.block_on(async {
        let cannot_listen = |cause| format!("cannot listen on {}: {cause}", web.listen);
        let listener = TcpListener::bind(web.listen).await.map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;
        let protocol = if certificate.is_some() { "HTTPS" } else { "plain HTTP" };
        log(format_args!("serving {} with {protocol} on {address}", web.url));
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        let routes = Routes::new(&web.url, tfad);
        Ok(Arc::new(Server::new(routes, web.trusted_proxies)).run(listener, certificate).await)
    })
}

fn ask_for_settings(tfad: &Endpoints) -> Result<Web, String> {
    match Client::connect(tfad, TFAD_TIMEOUT).and_then(|mut client| client.web(&GetSettings {})) {
        Ok(settings) => Web::from_settings(settings),
        Err(error) if error.is(FaultKind::NotFound) => {
            Err(format!("tfad's configuration has no section [web]\n{ADD_A_SECTION}"))
        }
        Err(error) => Err(format!("{error}\nSee `tfactl status`.")),
    }
}
