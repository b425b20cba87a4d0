//! What a test and `tfa-pam-driver` say to each other: JSON lines on the driver's stdin, a socket.

use serde::{Deserialize, Serialize};

/// Marks the lines of the driver's stderr that are copies of syslog messages.
pub const SYSLOG_TAG: &std::ffi::CStr = c"tfa-pam-driver";

/// The first line.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Transaction {
    pub service: String,
    /// Absent: the service's file in /etc/pam.d.
    pub stack: Option<String>,
    pub user: Vec<u8>,
    pub rhost: Option<String>,
    pub ruser: Option<String>,
    pub tty: Option<String>,
    /// `NAME=value`, for the PAM environment.
    pub environment: Vec<String>,
    pub uid: Option<u32>,
    /// For `pam_authenticate`.
    pub flags: i32,
    pub leads_a_session: bool,
    /// The driver sets no delay function, so that a failed login waits.
    pub leaves_the_delay_to_libpam: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Authenticate,
    Setcred,
    Answer(Vec<u8>),
    /// The conversation function returns this status, and no answer.
    Fail(i32),
    SetUser(String),
    Inspect,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    Prompt {
        text: String,
        echo: bool,
    },
    Message(String),
    /// libpam has called the delay function of the driver.
    Delayed {
        status: i32,
        micros: u32,
    },
    Returned(i32),
    State(State),
}

/// The PAM handle and the process around it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub user: String,
    pub environment: Vec<String>,
    pub threads: usize,
    pub descriptors: usize,
    /// The masks of blocked, ignored and caught signals.
    pub signals: Vec<String>,
    /// Whether `PAM_FAIL_DELAY` is what the driver made it.
    pub has_own_delay_function: bool,
}
