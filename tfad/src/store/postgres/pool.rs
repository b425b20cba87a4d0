//! A few connections, and the deadline of every operation.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::connect::{Connection, Connector};
use super::error::{PgError, PgResult};
use crate::locks::lock;
use crate::store::Result;

const MOST_CONNECTIONS: usize = 4;
/// The time for a whole operation, from waiting for a connection to the commit. The module waits 30
/// s for a reply, and one reply can hit two database time-outs.
pub const DEADLINE: Duration = Duration::from_secs(8);
/// How much of [`DEADLINE`] may be spent waiting for a connection. An operation that started any
/// later would likely fail halfway.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// How long an unused connection is kept. An idle host holds none, or the database would need one
/// for each host.
const IDLE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub enum Workload {
    Login,
    /// Work on all records, which has no deadline once it has begun.
    Bulk,
}

impl Workload {
    pub fn deadline(self) -> Duration {
        match self {
            Self::Login => DEADLINE,
            Self::Bulk => Duration::from_secs(5 * 60),
        }
    }
}

pub struct Pool {
    connector: Connector,
    turns: Semaphore,
    /// The unused connections, each with the time of its last use, the latest last.
    idle: Arc<Mutex<Vec<(Connection, Instant)>>>,
    runtime: OnceLock<Runtime>,
}

impl Pool {
    pub fn new(connector: Connector) -> Self {
        Self {
            connector,
            turns: Semaphore::new(MOST_CONNECTIONS),
            idle: Arc::default(),
            runtime: OnceLock::new(),
        }
    }

    /// Runs `start` and then `finish` on the calling thread, with one connection. `start` must
    /// change nothing: it runs again if a kept connection turns out to be dead. `finish` never runs
    /// twice, and must leave no transaction open. After a failure the connection is dropped, which
    /// rolls back.
    pub fn run<S, T>(
        &self,
        workload: Workload,
        start: impl AsyncFn(&Connection) -> PgResult<S>,
        finish: impl AsyncFnOnce(&Connection, S) -> PgResult<T>,
    ) -> Result<T> {
        let mut server = None;
        let operation = async {
            let began = Instant::now();
            let turn = timeout(LONGEST_WAIT, self.turns.acquire()).await?;
            let (connection, started) = self.start(began + DEADLINE, start, &mut server).await?;
            let value =
                timeout_at(began + workload.deadline(), finish(&connection, started)).await??;
            lock(&self.idle).push((connection, Instant::now()));
            drop(turn);
            Ok(value)
        };
        let done = self.runtime().and_then(|runtime| runtime.block_on(operation));
        done.map_err(|error| error.explain(&server.unwrap_or_else(|| self.connector.location())))
    }

    async fn start<S>(
        &self,
        deadline: Instant,
        start: impl AsyncFn(&Connection) -> PgResult<S>,
        server: &mut Option<String>,
    ) -> PgResult<(Connection, S)> {
        let kept = lock(&self.idle).pop();
        if let Some((connection, _)) = kept {
            *server = Some(connection.server.clone());
            // Half of the time is kept for finding the server that took over from a hung one.
            let half = deadline.saturating_duration_since(Instant::now()) / 2;
            let started = timeout(half, start(&connection)).await;
            match started.unwrap_or(Err(PgError::Late)) {
                Err(error) if error.may_be_the_connections() => lock(&self.idle).clear(),
                started => return Ok((connection, started?)),
            }
        }
        let connection = self.connector.connect(deadline).await?;
        *server = Some(connection.server.clone());
        let started = timeout_at(deadline, start(&connection)).await??;
        Ok((connection, started))
    }

    /// The async runtime. Its one thread moves the bytes of all connections, and closes the idle
    /// ones.
    fn runtime(&self) -> PgResult<&Handle> {
        if let Some(runtime) = self.runtime.get() {
            return Ok(runtime.handle());
        }
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(4 * MOST_CONNECTIONS)
            .thread_name("postgres")
            .enable_all()
            .build()?;
        let idle = self.idle.clone();
        runtime.spawn(async move {
            loop {
                let oldest = lock(&idle).first().map(|(_, used)| used.elapsed());
                sleep(IDLE.saturating_sub(oldest.unwrap_or_default())).await;
                (lock(&idle).extract_if(.., |(_, used)| used.elapsed() >= IDLE))
                    .for_each(|(connection, _)| connection.close());
            }
        });
        Ok(self.runtime.get_or_init(|| runtime).handle())
    }
}

impl Drop for Pool {
    /// Shuts the runtime down in the background. Dropping it would wait for a name look-up that
    /// hangs.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
