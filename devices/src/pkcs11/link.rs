//! The session with one token: its login, and the way back after a failure.
//!
//! Recovery goes in steps: a new session, then a restart of the module. Slot numbers and object
//! handles are looked up again each time, since both change.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cryptoki::{
    error::{Error as CallError, RvError},
    object::ObjectHandle,
    session::{Session, SessionState, UserType},
    slot::{Slot, TokenInfo},
    types::RawAuthPin,
};
use keywright_providers::Error;
use parking_lot::RwLockReadGuard;

use super::{
    module::{Epoch, Module},
    objects::Name,
    trouble::{Trouble, code, describe, is_gone, refusal},
    vendor::Vendor,
};
use crate::{Fault, Login};

pub(crate) struct Link {
    pub module: &'static Module,
    pub vendor: Vendor,
    /// The token's [`mark`].
    mark: String,
    open: Option<Open>,
    /// Failures without a known cause since a key was last used.
    failures: u8,
    needs_restart: bool,
    /// When the token itself last answered.
    heard_at: Option<Instant>,
}

/// A session.
pub(crate) struct Open {
    pub session: Session,
    pub slot: Slot,
    /// Where keys were last found. A search can read every object on the token.
    pub found: RefCell<BTreeMap<Name, ObjectHandle>>,
    pub vendor: Vendor,
    /// Whether it has shown that it makes the IVs of AES-GCM.
    pub makes_ivs: Cell<bool>,
    epoch: Epoch,
    has_pin: bool,
    /// Whether the token took our PIN. A module can claim a login that its token has forgotten.
    is_logged_in: bool,
    _counted: Arc<()>,
}

/// Tells tokens apart. Some share a serial number, and some have none.
pub(super) fn mark(token: &TokenInfo) -> String {
    let parts = [token.manufacturer_id(), token.model(), token.serial_number(), token.label()];
    keywright_keys::sha256_hex(parts.join("\0").as_bytes())[..16].to_owned()
}

impl Link {
    pub fn new(module: &'static Module, token: &TokenInfo) -> Self {
        let (vendor, mark) = (Vendor::of(&module.context, token), mark(token));
        Self { module, vendor, mark, open: None, failures: 0, needs_restart: false, heard_at: None }
    }

    /// Asks the token, and not only the module, how it is.
    pub fn status(&mut self) -> Result<(TokenInfo, Login), Fault> {
        for _ in 0..2 {
            let entered = self.connect()?;
            // A PIN that is sent to a token that has gone would count as a failed attempt.
            let is_recent = self.heard_at.is_some_and(|at| at.elapsed() < SILENCE);
            let standing =
                self.standing().filter(|(_, is_open)| *is_open && is_recent || self.answers());
            if let Some((token, is_open)) = standing {
                self.heard_at = self.heard_at.filter(|_| is_recent).or(Some(Instant::now()));
                // "Count low" is left out: it tells no number, and modules do not keep to it.
                let tries = match (token.user_pin_locked(), token.user_pin_final_try()) {
                    (true, _) => Some(0),
                    (_, true) => Some(1),
                    _ => None,
                };
                return Ok((
                    token,
                    if is_open { Login::NotNeeded } else { Login::Needed { tries } },
                ));
            }
            self.close(*entered);
        }
        self.needs_restart = true;
        Err(absent("it does not answer in a new session"))
    }

    /// A module that claims to be logged in has not sent the PIN on, so it is still sent only once.
    pub fn login(&mut self, pin: &[u8]) -> Result<(), Fault> {
        let pin = RawAuthPin::new(Box::new(pin.to_vec()));
        for _ in 0..2 {
            let entered = self.connect()?;
            let Some(open) = &mut self.open else { break };
            let mut result = open.session.login_with_raw(UserType::User, &pin);
            if is_claimed(&result) && open.session.logout().is_ok() {
                result = open.session.login_with_raw(UserType::User, &pin);
            }
            open.found.get_mut().clear();
            open.is_logged_in = result.is_ok();
            if is_claimed(&result) {
                self.needs_restart = true;
                continue;
            }
            let Err(error) = result else { return Ok(()) };
            if let Some(RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange) =
                code(&error)
            {
                return Err(Fault::WrongPin);
            }
            self.close(*entered);
            // Before a login, some modules notice that their token has gone only when they start.
            self.needs_restart = is_gone(&error);
            return Err(refusal(&error).map_or_else(|| absent(&describe(&error)), Fault::Other));
        }
        Err(absent("its module claims a login that it cannot end"))
    }

    /// Does work that needs the login.
    pub fn run<T>(&mut self, work: impl FnOnce(&Open) -> Result<T, Trouble>) -> Result<T, Fault> {
        let entered = self.connect()?;
        let open = self.open.as_ref().filter(|open| open.is_logged_in || !open.has_pin);
        let (error, is_decryption) = match work(open.ok_or(Fault::LoggedOut)?) {
            Ok(value) => {
                self.failures = 0;
                return Ok(value);
            }
            Err(Trouble::Known(fault)) => return Err(fault),
            Err(Trouble::Call(error)) => (error, false),
            Err(Trouble::Decryption(error)) => (error, true),
        };
        let standing = self.standing().filter(|_| !is_gone(&error) && self.answers());
        let is_open = standing.map(|(_, is_open)| is_open);
        if is_open.is_none() {
            self.close(*entered);
            drop(entered);
            return Err(match self.status()? {
                (_, Login::Needed { .. }) => Fault::LoggedOut,
                (_, Login::NotNeeded) => Error::Retry(describe(&error)).into(),
            });
        }
        if is_open == Some(false) || code(&error) == Some(RvError::UserNotLoggedIn) {
            self.close(*entered);
            return Err(Fault::LoggedOut);
        }
        self.renew();
        if is_decryption {
            return Err(Error::undecryptable().into());
        }
        Err(Fault::Other(refusal(&error).unwrap_or_else(|| {
            self.close(*entered);
            self.failures = self.failures.saturating_add(1);
            self.needs_restart |= self.failures > 1;
            Error::Retry(format!("the token failed: {}", describe(&error)))
        })))
    }

    /// Work that comes before the real work. Its success does not show that the module is sound.
    pub fn look<T>(&mut self, work: impl FnOnce(&Open) -> Result<T, Trouble>) -> Result<T, Fault> {
        let failures = self.failures;
        self.run(work).inspect(|_| self.failures = failures)
    }

    /// Has the module restarted before the next call, so that it reads the token afresh.
    pub fn refresh(&mut self) {
        self.needs_restart = true;
    }

    /// Whether the module has been restarted since then.
    pub fn is_newer_than(&self, moment: Instant) -> bool {
        *self.module.enter() > moment
    }

    /// What the module says of the token's slot.
    #[cfg(feature = "smartcardhsm")]
    pub fn slot_description(&mut self) -> Result<String, Fault> {
        self.status()?;
        let _entered = self.connect()?;
        let slot =
            self.open.as_ref().and_then(|open| self.module.context.get_slot_info(open.slot).ok());
        Ok(slot.ok_or_else(|| absent("its slot has gone"))?.slot_description().into())
    }

    /// Sees to it that there is a session, which lasts while the guard does.
    fn connect(&mut self) -> Result<RwLockReadGuard<'static, Epoch>, Fault> {
        if self.needs_restart {
            let entered = self.module.enter();
            self.close(*entered);
            drop(entered);
            if !self.module.restart() {
                return Err(Error::Retry("the PKCS#11 module is busy".into()).into());
            }
            self.needs_restart = false;
        }
        let failure = match self.try_connect() {
            Ok(entered) => return Ok(entered),
            Err(failure) => failure,
        };
        // A token that is merely unplugged must not cost its neighbours their sessions.
        let may_help = failure.is_some() || self.module.is_unused();
        let last = match may_help && self.module.has_rested() && self.module.restart() {
            true => self.try_connect(),
            false => Err(failure),
        };
        last.map_err(|error| absent(&error.as_ref().map_or("no slot has it".into(), describe)))
    }

    /// Gives no error where the module works and does not list the token.
    fn try_connect(&mut self) -> Result<RwLockReadGuard<'static, Epoch>, Option<CallError>> {
        let entered = self.module.enter();
        if self.open.as_ref().is_some_and(|open| open.epoch == *entered) {
            return Ok(entered);
        }
        self.close(*entered);
        let mut tokens = self.module.tokens()?.into_iter();
        let (slot, token) = tokens.find(|(_, token)| mark(token) == self.mark).ok_or(None)?;
        self.open = Some(Open {
            session: self.module.session(slot)?,
            slot,
            found: RefCell::default(),
            vendor: self.vendor,
            makes_ivs: Cell::new(false),
            epoch: *entered,
            has_pin: token.login_required(),
            is_logged_in: false,
            _counted: self.module.count_session(),
        });
        Ok(entered)
    }

    /// The token and whether its keys can be used, unless the session is dead.
    fn standing(&self) -> Option<(TokenInfo, bool)> {
        let open = self.open.as_ref()?;
        let token = self.module.context.get_token_info(open.slot).ok()?;
        let is_open = open.sees_keys().ok()?;
        (mark(&token) == self.mark).then_some((token, is_open))
    }

    /// A module may describe a token from memory. Random bytes it has to fetch.
    fn answers(&self) -> bool {
        let is_silent = |error: CallError| {
            is_gone(&error)
                || matches!(code(&error), Some(RvError::GeneralError | RvError::DeviceError))
        };
        self.open
            .as_ref()
            .is_some_and(|open| !open.session.generate_random_vec(8).is_err_and(is_silent))
    }

    /// OpenSC can leave a failed operation active, and then refuses the next. The login lasts while
    /// any session is open.
    fn renew(&mut self) {
        if let Some(open) = &mut self.open
            && let Ok(session) = self.module.session(open.slot)
        {
            open.session = session;
        }
    }

    fn close(&mut self, now: Epoch) {
        // After a restart, the number of an old session may be that of someone else's new one.
        if let Some(open) = self.open.take().filter(|open| open.epoch != now) {
            std::mem::forget(open.session);
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let entered = self.module.enter();
        self.close(*entered);
    }
}

impl Open {
    /// Without a login, a search finds no private key and gives no error.
    pub fn sees_keys(&self) -> Result<bool, CallError> {
        let state = self.session.get_session_info()?.session_state();
        let is_user = matches!(state, SessionState::RoUser | SessionState::RwUser);
        Ok(!self.has_pin || self.is_logged_in && is_user)
    }
}

fn is_claimed(login: &Result<(), CallError>) -> bool {
    login.as_ref().err().and_then(code) == Some(RvError::UserAlreadyLoggedIn)
}

fn absent(why: &str) -> Fault {
    Fault::Absent(format!(
        "the token is out of reach: {why}; if it is plugged in and this lasts, restart the agent"
    ))
}

/// How long an open token is taken to be there without being asked.
const SILENCE: Duration = Duration::from_secs(2);
