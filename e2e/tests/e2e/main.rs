//! Keywright as its users meet it. Each test has a control plane of its own.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[macro_use]
mod lab;

mod admission;
mod backends;
mod examples;
mod faults;
mod lifecycle;
mod publishing;
mod restore;
