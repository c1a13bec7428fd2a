//! Keys made by the real `openssl` and `ssh-keygen`, in every form.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod certificates;
mod encrypted;
mod forms;
mod jwks;
mod mutations;
mod national;
mod refusals;
mod secrets;
mod workshop;
mod wrapped;
