//! The declarations of libfido2's functions, as in its `fido.h`. All are in version 1.6.
//!
//! The crates that wrap libfido2 need libclang to build, and cannot give it an open device.

use std::ffi::{c_char, c_int, c_void};

macro_rules! opaque {
    ($($name:ident),*) => {$(
        #[repr(C)]
        pub struct $name([u8; 0]);
    )*};
}
opaque!(Assert, Cred, Dev, DevInfo);

/// `fido_opt_t`
pub const OPT_OMIT: c_int = 0;
pub const OPT_FALSE: c_int = 1;
pub const OPT_TRUE: c_int = 2;

#[repr(C)]
pub struct Io {
    pub open: unsafe extern "C" fn(*const c_char) -> *mut c_void,
    pub close: unsafe extern "C" fn(*mut c_void),
    pub read: unsafe extern "C" fn(*mut c_void, *mut u8, usize, c_int) -> c_int,
    pub write: unsafe extern "C" fn(*mut c_void, *const u8, usize) -> c_int,
}

// The version in the name is that of the interface which is declared here.
#[link(name = "libfido2.so.1", modifiers = "+verbatim")]
unsafe extern "C" {
    pub safe fn fido_init(flags: c_int);

    pub safe fn fido_dev_info_new(count: usize) -> *mut DevInfo;
    pub fn fido_dev_info_free(list: *mut *mut DevInfo, count: usize);
    pub fn fido_dev_info_manifest(list: *mut DevInfo, count: usize, found: *mut usize) -> c_int;
    pub fn fido_dev_info_ptr(list: *const DevInfo, index: usize) -> *const DevInfo;
    pub fn fido_dev_info_path(info: *const DevInfo) -> *const c_char;

    pub safe fn fido_dev_new() -> *mut Dev;
    pub fn fido_dev_free(dev: *mut *mut Dev);
    pub fn fido_dev_set_io_functions(dev: *mut Dev, io: *const Io) -> c_int;
    pub fn fido_dev_open(dev: *mut Dev, path: *const c_char) -> c_int;
    pub fn fido_dev_cancel(dev: *mut Dev) -> c_int;
    pub fn fido_dev_has_pin(dev: *const Dev) -> bool;
    pub fn fido_dev_has_uv(dev: *const Dev) -> bool;
    pub fn fido_dev_get_retry_count(dev: *mut Dev, left: *mut c_int) -> c_int;
    pub fn fido_dev_get_assert(dev: *mut Dev, assert: *mut Assert, pin: *const c_char) -> c_int;
    pub fn fido_dev_make_cred(dev: *mut Dev, cred: *mut Cred, pin: *const c_char) -> c_int;

    pub safe fn fido_assert_new() -> *mut Assert;
    pub fn fido_assert_free(assert: *mut *mut Assert);
    pub fn fido_assert_set_rp(assert: *mut Assert, id: *const c_char) -> c_int;
    pub fn fido_assert_set_clientdata_hash(
        assert: *mut Assert,
        hash: *const u8,
        length: usize,
    ) -> c_int;
    pub fn fido_assert_allow_cred(assert: *mut Assert, id: *const u8, length: usize) -> c_int;
    pub fn fido_assert_set_up(assert: *mut Assert, option: c_int) -> c_int;
    pub fn fido_assert_set_uv(assert: *mut Assert, option: c_int) -> c_int;
    pub fn fido_assert_authdata_ptr(assert: *const Assert, index: usize) -> *const u8;
    pub fn fido_assert_authdata_len(assert: *const Assert, index: usize) -> usize;
    pub fn fido_assert_sig_ptr(assert: *const Assert, index: usize) -> *const u8;
    pub fn fido_assert_sig_len(assert: *const Assert, index: usize) -> usize;

    pub safe fn fido_cred_new() -> *mut Cred;
    pub fn fido_cred_free(cred: *mut *mut Cred);
    pub fn fido_cred_set_type(cred: *mut Cred, algorithm: c_int) -> c_int;
    pub fn fido_cred_set_clientdata_hash(cred: *mut Cred, hash: *const u8, length: usize) -> c_int;
    pub fn fido_cred_set_rp(cred: *mut Cred, id: *const c_char, name: *const c_char) -> c_int;
    pub fn fido_cred_set_user(
        cred: *mut Cred,
        id: *const u8,
        length: usize,
        name: *const c_char,
        display_name: *const c_char,
        icon: *const c_char,
    ) -> c_int;
    pub fn fido_cred_set_uv(cred: *mut Cred, option: c_int) -> c_int;
    pub fn fido_cred_id_ptr(cred: *const Cred) -> *const u8;
    pub fn fido_cred_id_len(cred: *const Cred) -> usize;
    pub fn fido_cred_pubkey_ptr(cred: *const Cred) -> *const u8;
    pub fn fido_cred_pubkey_len(cred: *const Cred) -> usize;
    pub fn fido_cred_sigcount(cred: *const Cred) -> u32;
}
