//! What a signature costs in SoftHSM2 itself.

use std::{env, process::Command, time::Instant};

use anyhow::Context;
use cryptoki::{
    context::{CInitializeArgs, CInitializeFlags, Pkcs11},
    mechanism::Mechanism,
    object::{Attribute, ObjectClass},
    session::UserType,
};
use keywright_test_backends::softhsm::{self, SoftHsm};

use super::Times;
use crate::output;

/// The module reads its environment, so another process does the work.
pub(super) fn median_ms(hsm: &SoftHsm) -> anyhow::Result<f64> {
    let mut command = Command::new(env::current_exe()?);
    Ok(output(command.arg("time-hsm").envs([hsm.environment()]), "")?.trim().parse()?)
}

/// Prints the median, in milliseconds, for the first ECDSA key of the first token.
pub fn time_hsm() -> anyhow::Result<()> {
    let module = Pkcs11::new(softhsm::module()?)?;
    module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))?;
    let slot = module.get_slots_with_initialized_token()?.pop().context("no token")?;
    let session = module.open_ro_session(slot)?;
    session.login(UserType::User, Some(&softhsm::PIN.into()))?;
    let key = session.find_objects(&[Attribute::Class(ObjectClass::PRIVATE_KEY)])?.pop();
    let (key, mut times) = (key.context("no key")?, Times::default());
    for _ in 0..3000 {
        let began = Instant::now();
        session.sign(&Mechanism::Ecdsa, key, &[1; 32])?;
        times.0.push(began.elapsed());
    }
    println!("{}", times.percentile(50).as_secs_f64() * 1e3);
    Ok(())
}
