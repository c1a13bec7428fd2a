//! From a job to the calls of a device.

use keywright_devices::{Access, Device, Fault, Held, Login, Use};
use keywright_keys::ledger::Handle;

use crate::wire::{Failure, Job, Reply, Step, Work};

pub(super) fn perform(device: &mut dyn Device, work: &Work) -> Result<Reply, Failure> {
    let management_secret = work.management_secret.as_ref().map(Handle::expose);
    let access = Access { spec: &work.spec, management_secret };
    Ok(match &work.job {
        Job::LoginState => match device.login_state()? {
            Login::NotNeeded => Reply::Done,
            Login::Needed { tries } => Reply::WantsPin { tries },
        },
        Job::Login { pin, tries, .. } => log_in(device, pin, *tries)?,
        Job::Create(key) => Reply::Made(device.create(access, key)?),
        Job::Abandon(key) => device.abandon(access, key).map(|()| Reply::Done)?,
        Job::Adopt(spec, name) => Reply::Made(device.adopt(access, *spec, name)?),
        Job::Import(key, material) => Reply::Made(device.import(access, key, material)?),
        Job::With(stored, step) => {
            let public_key = stored.public_key.as_ref();
            let held = Held { key: &stored.key, handle: &stored.handle, public_key };
            take(step, device, access, held)?
        }
    })
}

/// The caller has checked the count too. It may have changed since, and only here is that known.
fn log_in(device: &mut dyn Device, pin: &Handle, recorded: Option<u8>) -> Result<Reply, Failure> {
    match device.login_state().map_err(|fault| Failure::NotTried(fault.to_string()))? {
        Login::Needed { tries } if tries == recorded && tries.is_none_or(|left| left > 1) => {
            let result = device.login(pin.expose());
            let id = &device.identity().id;
            tracing::info!(device = id, accepted = result.is_ok(), "sent a PIN");
            Ok(result.map(|()| Reply::Done)?)
        }
        _ => Err(Failure::NotTried("the device's login has changed meanwhile".into())),
    }
}

fn take(
    step: &Step,
    device: &mut dyn Device,
    access: Access<'_>,
    held: Held<'_>,
) -> Result<Reply, Fault> {
    let mut apply = |what: Use<'_>| {
        device.apply(access, held, what).map(|bytes| Reply::Bytes(Handle::new(bytes.to_vec())))
    };
    match step {
        Step::Sign(message) => apply(Use::Sign(message.expose())),
        Step::SignDigest(digest) => apply(Use::SignDigest(digest.expose())),
        Step::Unwrap(wrapped) => apply(Use::Unwrap(wrapped.expose())),
        Step::Decrypt { sealed, aad } => apply(Use::Decrypt(&sealed.into(), aad.expose())),
        Step::Encrypt { plaintext, aad } => device
            .encrypt(access, held, plaintext.expose(), aad.expose())
            .map(|sealed| Reply::Sealed(sealed.into())),
        Step::Attest(nonce) => device.attest(access, held, nonce.expose()).map(Reply::Attestation),
        Step::Inspect => device.inspect(access, held).map(Reply::Loss),
        Step::Restore => device.restore(access, held).map(Reply::Restored),
        Step::Destroy => device.destroy(access, held).map(|()| Reply::Done),
    }
}
