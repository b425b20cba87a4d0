//! Learns how the whole auth stack ended, which no module can see while it runs.
//!
//! As `pam_authenticate` returns, libpam calls the function in the item `PAM_FAIL_DELAY` with the
//! final status, after a pass as after a failure. The module borrows that item while something
//! waits on the outcome. It then gives the item back, and does what libpam would have done.
#![allow(unsafe_code, reason = "libpam calls back through a function pointer")]

use std::ffi::{c_int, c_uint, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use nix::unistd::{Pid, gettid};
use pam::constants::PamResultCode::{self, PAM_NEW_AUTHTOK_REQD, PAM_SUCCESS};
use pam::items::ItemType;
use pam::module::{PamHandle, PamResult};

use crate::handle::Handle;

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Passed,
    Failed,
    Unknown,
}

/// The type that pam_fail_delay(3) gives the item.
type DelayFunction = unsafe extern "C" fn(status: c_int, micros: c_uint, appdata: *mut c_void);
type Report = Box<dyn FnOnce(&mut Handle<'_>, Outcome) + Send>;

/// `struct pam_conv`.
#[repr(C)]
struct Conversation {
    function: *const c_void,
    appdata: *mut c_void,
}

#[link(name = "pam")]
unsafe extern "C" {
    fn pam_get_item(pamh: *const PamHandle, item: c_int, value: &mut *const c_void) -> c_int;
    fn pam_set_item(pamh: *mut PamHandle, item: c_int, value: Option<DelayFunction>) -> c_int;
}

/// A handle whose stack has not ended yet.
struct Watch {
    id: u64,
    /// libpam does not tell the function which handle has ended. It calls on the thread that ran
    /// the stack, with the `appdata` by which the program tells its own conversations apart.
    thread: Pid,
    appdata: usize,
    pamh: usize,
    silent: bool,
    /// What the item held: the program's function, or ours if the stack has the module twice.
    displaced: Option<DelayFunction>,
    report: Report,
}

static WATCHES: Mutex<Vec<Watch>> = Mutex::new(Vec::new());
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// Kept on the handle, so that no watch outlives a handle that is ended in mid-stack.
struct EndOfHandle(u64);

impl Drop for EndOfHandle {
    fn drop(&mut self) {
        take_last(|watch| watch.id == self.0);
    }
}

/// Arranges for `report` to be called when the stack ends.
pub fn watch(
    pam: &mut Handle<'_>,
    report: impl FnOnce(&mut Handle<'_>, Outcome) + Send + 'static,
) -> PamResult<()> {
    let silent = pam.is_silent();
    let pamh = pam.raw();
    let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
    pamh.set_data(&format!("pam_tfa watch {id}"), Box::new(EndOfHandle(id)))?;

    let conversation = item(pamh, ItemType::Conv)?.cast::<Conversation>();
    // SAFETY: this item is null or points to libpam's copy of a `struct pam_conv`.
    let appdata = unsafe { conversation.as_ref() }.map_or(0, |it| it.appdata.addr());
    let displaced = item(pamh, ItemType::FailDelay)?;
    // SAFETY: this item is null or a function of that type.
    let displaced =
        unsafe { std::mem::transmute::<*const c_void, Option<DelayFunction>>(displaced) };
    set_delay_function(pamh, Some(stack_ended))?;

    let watch = Watch {
        id,
        thread: gettid(),
        appdata,
        pamh: std::ptr::from_mut(pamh).expose_provenance(),
        silent,
        displaced,
        report: Box::new(report),
    };
    let mut watches = WATCHES.lock().unwrap_or_else(PoisonError::into_inner);
    watches.push(watch);
    Ok(())
}

unsafe extern "C" fn stack_ended(status: c_int, micros: c_uint, appdata: *mut c_void) {
    let watch = take_last(|watch| watch.thread == gettid() && watch.appdata == appdata.addr());
    let displaced = watch.as_ref().and_then(|watch| watch.displaced);
    if let Some(watch) = watch {
        // SAFETY: the handle is live, or `EndOfHandle` would have removed its watch. libpam does
        // not use it during this call.
        let pamh = unsafe { &mut *std::ptr::with_exposed_provenance_mut(watch.pamh) };
        let _ = set_delay_function(pamh, displaced);
        let mut pam = Handle::new(pamh, watch.silent);
        let _ = catch_unwind(AssertUnwindSafe(|| (watch.report)(&mut pam, outcome_of(status))));
    }
    match displaced {
        // SAFETY: these are the arguments that libpam would have given it.
        Some(function) => unsafe { function(status, micros, appdata) },
        None if status == PAM_SUCCESS as c_int => {}
        None => std::thread::sleep(Duration::from_micros(micros.into())),
    }
}

fn outcome_of(status: c_int) -> Outcome {
    match status {
        _ if status == PAM_SUCCESS as c_int => Outcome::Passed,
        // Some programs have the password changed and then let the user in; others refuse.
        _ if status == PAM_NEW_AUTHTOK_REQD as c_int => Outcome::Unknown,
        _ => Outcome::Failed,
    }
}

fn take_last(is_wanted: impl Fn(&Watch) -> bool) -> Option<Watch> {
    let mut watches = WATCHES.lock().unwrap_or_else(PoisonError::into_inner);
    let at = watches.iter().rposition(is_wanted)?;
    let watch = watches.remove(at);
    // Nothing would free the list once the module is unloaded.
    watches.shrink_to_fit();
    Some(watch)
}

fn item(pamh: &PamHandle, item: ItemType) -> PamResult<*const c_void> {
    let mut value = std::ptr::null();
    // SAFETY: the handle is live, and libpam writes one pointer.
    let status = unsafe { pam_get_item(pamh, item as c_int, &mut value) };
    succeeded(status).map(|()| value)
}

fn set_delay_function(pamh: &mut PamHandle, function: Option<DelayFunction>) -> PamResult<()> {
    // SAFETY: the handle is live, and keeps this module loaded for as long as it could call it.
    succeeded(unsafe { pam_set_item(pamh, ItemType::FailDelay as c_int, function) })
}

fn succeeded(status: c_int) -> PamResult<()> {
    (status == 0).then_some(()).ok_or(PamResultCode::PAM_SYSTEM_ERR)
}
