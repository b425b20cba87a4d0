//! A PAM application that takes its orders from a test: see `tfa_tests::pam`.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::{fs, ptr};

use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};
use serde::de::DeserializeOwned;
use tfa_tests::pam::protocol::{Order, Report, SYSLOG_TAG, State, Transaction};

const PAM_USER: c_int = 2;
const PAM_TTY: c_int = 3;
const PAM_RHOST: c_int = 4;
const PAM_RUSER: c_int = 8;
const PAM_FAIL_DELAY: c_int = 10;
const PAM_PROMPT_ECHO_OFF: c_int = 1;
const PAM_PROMPT_ECHO_ON: c_int = 2;
const PAM_ESTABLISH_CRED: c_int = 2;

#[repr(C)]
struct Message {
    style: c_int,
    text: *const c_char,
}

#[repr(C)]
struct Response {
    text: *mut c_char,
    unused: c_int,
}

#[repr(C)]
struct Conversation {
    function:
        unsafe extern "C" fn(c_int, *const &Message, *mut *mut Response, *mut c_void) -> c_int,
    data: *mut c_void,
}

/// Only ever made by `pam_start_confdir`, and ended as the process exits.
#[repr(transparent)]
#[derive(Clone, Copy)]
struct Handle(*mut c_void);

#[link(name = "pam")]
unsafe extern "C" {
    fn pam_start_confdir(
        service: *const c_char,
        user: *const c_char,
        conversation: &Conversation,
        confdir: *const c_char,
        handle: &mut Handle,
    ) -> c_int;
    safe fn pam_authenticate(handle: Handle, flags: c_int) -> c_int;
    safe fn pam_setcred(handle: Handle, flags: c_int) -> c_int;
    safe fn pam_getenvlist(handle: Handle) -> *const *const c_char;
    fn pam_set_item(handle: Handle, item: c_int, value: *const c_void) -> c_int;
    fn pam_get_item(handle: Handle, item: c_int, value: &mut *const c_char) -> c_int;
    fn pam_putenv(handle: Handle, assignment: *const c_char) -> c_int;
    fn pam_end(handle: Handle, status: c_int) -> c_int;
}

fn main() {
    // Rust ignores SIGPIPE, which would hide one that a module raises.
    // SAFETY: the default action is no handler of ours.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    reopen_syslog();
    let transaction: Transaction = receive().expect("no transaction on stdin");
    if transaction.leads_a_session {
        nix::unistd::setsid().unwrap();
    }
    let flags = transaction.flags;
    let delay_function = delay_function(&transaction);
    let handle = Handle::start(transaction);
    while let Some(order) = receive() {
        match order {
            Order::Authenticate => send(&Report::Returned(pam_authenticate(handle, flags))),
            Order::Setcred => send(&Report::Returned(pam_setcred(handle, PAM_ESTABLISH_CRED))),
            Order::SetUser(user) => handle.set(PAM_USER, &user),
            Order::Inspect => send(&Report::State(handle.state(delay_function))),
            Order::Answer(_) | Order::Fail(_) => panic!("an answer to no prompt"),
        }
    }
    // SAFETY: the handle is not used again.
    unsafe { pam_end(handle, 0) };
}

/// The value for `PAM_FAIL_DELAY`: a function that reports its call and does not wait, or none.
fn delay_function(transaction: &Transaction) -> *const c_void {
    extern "C" fn report(status: c_int, micros: c_uint, _: *mut c_void) {
        send(&Report::Delayed { status, micros });
    }
    if transaction.leaves_the_delay_to_libpam {
        return ptr::null();
    }
    report as *const c_void
}

/// Has syslog messages copied to stderr, where the test reads them.
fn reopen_syslog() {
    // SAFETY: the tag is static.
    unsafe {
        libc::closelog();
        libc::openlog(SYSLOG_TAG.as_ptr(), libc::LOG_PERROR, libc::LOG_AUTHPRIV);
    }
}

fn receive<T: DeserializeOwned>() -> Option<T> {
    let line = io::stdin().lines().next()?.ok()?;
    Some(serde_json::from_str(&line).unwrap())
}

fn send(report: &Report) {
    let mut channel = fs::File::from(io::stdin().as_fd().try_clone_to_owned().unwrap());
    let line = serde_json::to_string(report).unwrap() + "\n";
    channel.write_all(line.as_bytes()).unwrap();
}

fn c_string(bytes: impl Into<Vec<u8>>) -> CString {
    CString::new(bytes).expect("PAM cannot carry a NUL")
}

/// # Safety
/// `text` points to a C string.
unsafe fn owned(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into()
}

impl Handle {
    fn start(transaction: Transaction) -> Self {
        let own_dir = tempfile::tempdir().unwrap();
        let confdir = match &transaction.stack {
            Some(stack) => {
                // libpam falls back on this file, whatever the service is called.
                fs::write(own_dir.path().join("other"), stack).unwrap();
                own_dir.path().to_str().unwrap()
            }
            None => "/etc/pam.d",
        };
        let conversation = Conversation { function: converse, data: ptr::null_mut() };
        let delay_function = delay_function(&transaction);
        let mut handle = Self(ptr::null_mut());
        // SAFETY: libpam copies the strings and the conversation; the function has the type that
        // pam_fail_delay(3) gives.
        unsafe {
            let status = pam_start_confdir(
                c_string(transaction.service).as_ptr(),
                c_string(transaction.user).as_ptr(),
                &conversation,
                c_string(confdir).as_ptr(),
                &mut handle,
            );
            assert_eq!(status, 0, "pam_start_confdir failed");
            pam_set_item(handle, PAM_FAIL_DELAY, delay_function);
        }
        // The modules are loaded now, so another uid needs no access to the build directory.
        drop(own_dir);
        if let Some(uid) = transaction.uid {
            setgroups(&[]).expect("only root can log in as another uid");
            setgid(Gid::from_raw(uid)).unwrap();
            setuid(Uid::from_raw(uid)).unwrap();
        }
        for (item, value) in [
            (PAM_RHOST, transaction.rhost),
            (PAM_RUSER, transaction.ruser),
            (PAM_TTY, transaction.tty),
        ] {
            value.inspect(|value| handle.set(item, value));
        }
        for assignment in &transaction.environment {
            handle.put_env(assignment);
        }
        handle
    }

    fn set(self, item: c_int, value: &str) {
        // SAFETY: the items set here are strings, which libpam copies.
        let status = unsafe { pam_set_item(self, item, c_string(value).as_ptr().cast()) };
        assert_eq!(status, 0);
    }

    fn put_env(self, assignment: &str) {
        // SAFETY: libpam copies the string.
        let status = unsafe { pam_putenv(self, c_string(assignment).as_ptr()) };
        assert_eq!(status, 0);
    }

    fn state(self, delay_function: *const c_void) -> State {
        let mut delay_item = ptr::null();
        let (mut user, list) = (ptr::null(), pam_getenvlist(self));
        // SAFETY: PAM_USER is a string that was set at the start; the list ends in a null pointer.
        let (user, environment) = unsafe {
            pam_get_item(self, PAM_FAIL_DELAY, &mut delay_item);
            pam_get_item(self, PAM_USER, &mut user);
            let entries = (0..).map(|at| *list.add(at));
            let entries = entries.take_while(|entry| !entry.is_null());
            (owned(user), entries.map(|entry| owned(entry)).collect())
        };
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let masks = ["SigBlk", "SigIgn", "SigCgt"];
        let is_mask = |line: &&str| masks.iter().any(|mask| line.starts_with(mask));
        // The C library keeps its socket to syslog open, which is not the module's doing.
        reopen_syslog();
        State {
            user,
            environment,
            has_own_delay_function: delay_item.cast() == delay_function,
            threads: fs::read_dir("/proc/self/task").unwrap().count(),
            descriptors: fs::read_dir("/proc/self/fd").unwrap().count(),
            signals: status.lines().filter(is_mask).map(str::to_owned).collect(),
        }
    }
}

/// # Safety
/// The contract of pam_conv(3).
unsafe extern "C" fn converse(
    count: c_int,
    messages: *const &Message,
    responses: *mut *mut Response,
    _: *mut c_void,
) -> c_int {
    let count = count as usize;
    let mut answers = Vec::new();
    // SAFETY: libpam passes `count` pointers to messages.
    for message in unsafe { std::slice::from_raw_parts(messages, count) } {
        // SAFETY: a message's text is a C string.
        let text = unsafe { owned(message.text) };
        if ![PAM_PROMPT_ECHO_OFF, PAM_PROMPT_ECHO_ON].contains(&message.style) {
            send(&Report::Message(text));
            answers.push(None);
            continue;
        }
        let echo = message.style == PAM_PROMPT_ECHO_ON;
        send(&Report::Prompt { text, echo });
        match receive() {
            Some(Order::Answer(answer)) => answers.push(Some(c_string(answer))),
            Some(Order::Fail(status)) => return status,
            Some(other) => panic!("{other:?} while a prompt is open"),
            None => std::process::exit(1),
        }
    }
    // SAFETY: the array has room for `count` responses, and the caller frees it and its strings.
    unsafe {
        let array = libc::calloc(count, size_of::<Response>()).cast::<Response>();
        for (at, answer) in answers.iter().enumerate() {
            if let Some(answer) = answer {
                (*array.add(at)).text = libc::strdup(answer.as_ptr());
            }
        }
        *responses = array;
    }
    0
}
