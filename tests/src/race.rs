//! Logins that answer at the same moment.

use crate::{Attempt, Login, Status};

/// Holds every login at its first prompt, and then gives them all `answer`. Returns the logins that
/// passed; the others get an empty answer to any further prompt, and must be refused.
#[track_caller]
pub fn race(attempts: impl Iterator<Item = Attempt>, answer: &str) -> Vec<Login> {
    let mut logins: Vec<Login> = attempts.map(Attempt::begin).collect();
    for login in &mut logins {
        login.prompt();
    }
    for login in &mut logins {
        login.answer(answer);
    }
    logins.retain_mut(|login| {
        let status = login.answers(&[""]).status;
        assert!(matches!(status, Status::Success | Status::AuthErr), "{status:?}");
        status == Status::Success
    });
    logins
}
