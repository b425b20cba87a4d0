//! Logins while something is broken, overloaded or hostile.

mod clocks;
mod crashes;
mod disks;
mod limits;
mod load;
mod routes;
mod unloading;

use std::fs;
use std::path::Path;
use std::thread;

use tfa_tests::Rig;
use tfad_api::client::{Client, Error};
use tfad_api::login::{Claims, Next};

const SECRET: &str = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";

/// A daemon on the direct socket alone, and one on the bus alone.
fn on_each_route(config: &str) -> [Rig; 2] {
    [Rig::builder(), Rig::builder().bus_only()].map(|rig| rig.config(config).start())
}

fn request(user: &str, service: &str) -> Claims {
    Claims { user: user.into(), service: service.into(), ..Claims::default() }
}

/// A login as the module makes it, for tests that need thousands.
fn passes(client: &mut Client, request: &Claims, code: &str) -> Result<bool, Error> {
    let mut step = client.begin(request)?;
    if matches!(step.next, Next::Ask { .. }) {
        step = client.answer(code.as_bytes())?;
    }
    Ok(matches!(step.next, Next::Pass { .. }))
}

/// Runs `work` on a thread whose connections are those of `uid`. Needs root.
fn as_uid<T: Send>(uid: u32, work: impl FnOnce() -> T + Send) -> T {
    let switched = || {
        // SAFETY: this touches no memory. Unlike libc's function, it changes one thread only.
        let status = unsafe { libc::syscall(libc::SYS_setresuid, -1, uid, -1) };
        assert_eq!(status, 0, "only root can call as another user");
        work()
    };
    thread::scope(|scope| scope.spawn(switched).join().unwrap())
}

/// The most memory that the daemon has had resident.
fn peak_megabytes(rig: &Rig) -> u64 {
    let process = Path::new("/proc").join(rig.pid().to_string());
    let status = fs::read_to_string(process.join("status")).unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM"));
    let kilobytes = line.unwrap().split_whitespace().nth(1).unwrap();
    kilobytes.parse::<u64>().unwrap() >> 10
}
