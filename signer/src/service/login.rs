//! The two steps of an account's login. They need no permit, since the caller has no token yet, but
//! they are audited like any operation.

use std::net::SocketAddr;

use super::{
    Api, Service,
    audit::{Line, Outcome},
};
use crate::{
    Refusal,
    accounts::{LoggedIn, LoginAnswer, LoginChallenge},
};

impl Service {
    /// `message` is SCRAM's first, or why it could not be read, which is audited too.
    pub(crate) async fn start_login(
        &self,
        api: Api,
        source: Option<SocketAddr>,
        message: Result<String, Refusal>,
    ) -> Result<LoginChallenge, Refusal> {
        let mut caller = None;
        let result = message.and_then(|message| self.accounts.start(&message, &mut caller));
        let caller = caller.as_deref();
        let line =
            Line { api, caller, route: Self::START_LOGIN, object: None, source, person: None };
        self.audited(result, line, [Outcome::Done(None)].iter()).await
    }

    pub(crate) async fn finish_login(
        &self,
        api: Api,
        source: Option<SocketAddr>,
        answer: Result<LoginAnswer<'_>, Refusal>,
    ) -> Result<LoggedIn, Refusal> {
        let (mut caller, address) = (None, source.map(|source| source.ip()));
        let result = async { self.accounts.finish(answer?, address, &mut caller).await }.await;
        let caller = caller.as_deref();
        let line =
            Line { api, caller, route: Self::FINISH_LOGIN, object: None, source, person: None };
        self.audited(result, line, [Outcome::Done(None)].iter()).await
    }

    /// The steps' names in audit lines and metrics.
    pub(crate) const START_LOGIN: &str = "login/start";
    pub(crate) const FINISH_LOGIN: &str = "login/finish";
}
