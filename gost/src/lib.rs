//! The calls to OpenSSL that GOST needs and the `openssl` crate does not wrap.
//!
//! GOST R 34.10-2012 comes as an engine, and an engine can be loaded and given a parameter set
//! only through C. That takes `unsafe`, which is why these calls have a crate of their own.

use std::{
    ffi::{CStr, c_char, c_int, c_uint, c_void},
    sync::LazyLock,
};

use foreign_types::ForeignType;
use openssl::{
    error::ErrorStack,
    pkey::{Id, PKey, Private},
    pkey_ctx::PkeyCtx,
};

/// Loads the engine, once, and says whether it is there. From then on the `openssl` crate reads
/// and uses GOST keys.
pub fn load() -> bool {
    static IS_LOADED: LazyLock<bool> = LazyLock::new(|| {
        openssl::init();
        // SAFETY: the name ends in NUL, and the engine is used only if it is not null. Its
        // references are never given back, so it outlives every key.
        let is_loaded = unsafe {
            let engine = ENGINE_by_id(c"gost".as_ptr());
            !engine.is_null()
                && ENGINE_init(engine) == 1
                && ENGINE_set_default(engine, DIGESTS | KEY_METHODS | KEY_ENCODINGS) == 1
        };
        // What is left on the thread's queue would be taken for the next call's errors.
        drop(ErrorStack::get());
        is_loaded
    });
    *IS_LOADED
}

/// Makes a key on a parameter set, named as `openssl genpkey -pkeyopt paramset:` takes it.
pub fn generate(algorithm: Id, parameter_set: &CStr) -> Result<PKey<Private>, ErrorStack> {
    let mut context = PkeyCtx::new_id(algorithm)?;
    context.keygen_init()?;
    // SAFETY: the context is alive and ours alone, and both strings end in NUL.
    let status = unsafe {
        EVP_PKEY_CTX_ctrl_str(context.as_ptr().cast(), c"paramset".as_ptr(), parameter_set.as_ptr())
    };
    if status > 0 { context.keygen() } else { Err(ErrorStack::get()) }
}

// From libcrypto, which the `openssl` crate links.
unsafe extern "C" {
    fn ENGINE_by_id(id: *const c_char) -> *mut c_void;
    fn ENGINE_init(engine: *mut c_void) -> c_int;
    fn ENGINE_set_default(engine: *mut c_void, methods: c_uint) -> c_int;
    fn EVP_PKEY_CTX_ctrl_str(
        context: *mut c_void,
        name: *const c_char,
        value: *const c_char,
    ) -> c_int;
}

// ENGINE_METHOD_DIGESTS, _PKEY_METHS and _PKEY_ASN1_METHS.
const DIGESTS: c_uint = 0x0080;
const KEY_METHODS: c_uint = 0x0200;
const KEY_ENCODINGS: c_uint = 0x0400;
