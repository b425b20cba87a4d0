//! The connection between a joined host and its verifier: mutual TLS, in which each end knows the
//! other by its key alone. A lone host runs none of this.
//!
//! One async runtime moves the bytes, so that an idle or a strange connection costs no thread.
//! A login still runs on a thread, as straight-line code that blocks on its connection.

mod channel;
mod client;
mod listener;
mod lobby;
pub mod protocol;
pub mod tls;
pub mod token;

use std::io;
use std::sync::OnceLock;

use tokio::runtime::{Builder, Handle, Runtime};

pub use self::channel::read_frame;
pub use self::client::{Call, Client, Failure};
pub use self::listener::{Link, Listener, Peer, Service};

/// The most requests that a verifier serves at once. A login at its prompt is one of them.
const MOST_THREADS: usize = 4096;
const MOST_WORKERS: usize = 4;

fn runtime() -> io::Result<&'static Handle> {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime.handle());
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let runtime = Builder::new_multi_thread()
        .worker_threads(cores.min(MOST_WORKERS))
        .max_blocking_threads(MOST_THREADS)
        .thread_name("net")
        .enable_all()
        .build()?;
    Ok(RUNTIME.get_or_init(|| runtime).handle())
}
