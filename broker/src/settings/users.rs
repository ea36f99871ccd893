//! Users: who may connect to a broker, and what each may do.

use std::collections::BTreeMap;
use std::sync::Arc;

use eddy_filter::{Filter, Limits};
use eddy_protocol::{AccessToken, TokenHash};

use super::values::{boolean, check_name, nearest};

/// A broker's users, by the hashes of their tokens.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Users(BTreeMap<TokenHash, (Arc<User>, MoreRights)>);

/// The rights that [`User`] has no fields for.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct MoreRights {
    /// The items that the user may retract, if any.
    pub retract: Option<Filter>,
    /// Whether it may end other clients' sessions.
    pub kick: bool,
}

impl MoreRights {
    /// The lines that follow [`User::to_toml`] in a settings file. A right that is not given has none.
    pub fn to_toml(&self) -> String {
        let retract =
            self.retract.as_ref().map(|_| format!("retract = {}\n", right_to_toml(&self.retract)));
        retract.unwrap_or_default() + if self.kick { "kick = true\n" } else { "" }
    }

    fn of_table(fields: &[(String, String)]) -> Result<Self, String> {
        Ok(Self {
            retract: read(fields, "retract", right)?.flatten(),
            kick: read(fields, "kick", boolean)?.unwrap_or_default(),
        })
    }
}

/// The holder of one token.
#[derive(Clone, Debug, PartialEq)]
pub struct User {
    /// Its name in logs. Two tokens may share a name, for example while one replaces the other.
    pub name: String,
    /// The hash of its token.
    pub token_hash: TokenHash,
    /// The items that it may publish, if any.
    pub publish: Option<Filter>,
    /// The items that it may receive, by subscription or request, if any.
    pub receive: Option<Filter>,
    /// Whether it may read status, metrics and the dashboard.
    pub status: bool,
    /// Whether it may add and remove stores.
    pub stores: bool,
}

impl Users {
    /// Adds a user, unless another has its token.
    pub fn add(&mut self, user: User) -> Result<(), String> {
        self.add_with(user, MoreRights::default())
    }

    /// As [`add`](Self::add), with more rights.
    pub fn add_with(&mut self, user: User, rights: MoreRights) -> Result<(), String> {
        if let Some(other) = self.with_hash(user.token_hash) {
            return Err(format!("{:?} has the same token as {:?}", user.name, other.name));
        }
        self.0.insert(user.token_hash, (Arc::new(user), rights));
        Ok(())
    }

    pub(super) fn add_table(&mut self, fields: &[(String, String)]) -> Result<(), String> {
        self.add_with(User::of_table(fields)?, MoreRights::of_table(fields)?)
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The look-up is by hash, so its timing reveals nothing about any valid token.
    pub(crate) fn holder_of(&self, token: &AccessToken) -> Option<&Arc<User>> {
        self.with_hash(token.hash())
    }

    pub(crate) fn with_hash(&self, hash: TokenHash) -> Option<&Arc<User>> {
        self.0.get(&hash).map(|(user, _)| user)
    }

    pub(crate) fn find_hash(&self, test: impl Fn(&TokenHash) -> bool) -> Option<TokenHash> {
        self.0.keys().copied().find(test)
    }

    pub(crate) fn more_rights(&self, user: &User) -> MoreRights {
        self.0.get(&user.token_hash).map(|(_, rights)| rights.clone()).unwrap_or_default()
    }
}

impl User {
    pub(super) const KEYS: [&str; 8] =
        ["name", "token_hash", "publish", "receive", "status", "stores", "retract", "kick"];

    /// A user with no rights yet.
    pub fn new(name: &str, token_hash: TokenHash) -> Result<Self, String> {
        check_name(name).map_err(|expected| format!("name: {expected}"))?;
        let name = name.into();
        Ok(Self { name, token_hash, publish: None, receive: None, status: false, stores: false })
    }

    /// Restricts a filter to the items that this user may receive. Every subscription and request is
    /// restricted on arrival, so caches, stores, buffers and journals need not check rights.
    pub fn narrow(&self, filter: Filter) -> Result<Filter, String> {
        self.narrow_to(self.receive.as_ref(), "receive", filter)
    }

    /// Restricts a filter to one of this user's rights, which `verb` names.
    pub(crate) fn narrow_to(
        &self,
        right: Option<&Filter>,
        verb: &str,
        filter: Filter,
    ) -> Result<Filter, String> {
        let Some(allowed) = right else {
            return Err(self.may_not(format_args!("{verb} anything")));
        };
        if allowed.text().trim().is_empty() {
            return Ok(filter);
        }
        if !allowed.overlaps(&filter) {
            return Err(self.may_not(format_args!("{verb} anything but {allowed}")));
        }
        let both = Filter::all([allowed.clone(), filter]);
        Filter::parse_with(both.text(), Limits::WIDEST).map_err(|error| error.to_string())
    }

    /// Completes [`may_not`](Self::may_not) for a backup. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub const BACKING_UP: &str =
        "take a backup, which needs the rights status, stores and receive = true";

    /// Whether it may take a backup, which has every item and other users' filters. This is plumbing too.
    #[doc(hidden)]
    pub fn may_back_up(&self) -> bool {
        let receives_all =
            self.receive.as_ref().is_some_and(|all| all.covers(&Filter::everything()));
        receives_all && self.status && self.stores
    }

    /// The message that refuses this user an action, such as `receive anything`.
    pub fn may_not(&self, action: impl std::fmt::Display) -> String {
        format!("the user {} may not {action}", self.name)
    }

    /// Its entry in a settings file.
    pub fn to_toml(&self) -> String {
        let Self { name, token_hash, publish, receive, status, stores } = self;
        let (name, publish, receive) =
            (toml_string(name), right_to_toml(publish), right_to_toml(receive));
        format!(
            "[[users]]\nname = {name}\ntoken_hash = \"{token_hash}\"\npublish = {publish}\n\
             receive = {receive}\nstatus = {status}\nstores = {stores}\n"
        )
    }

    fn of_table(fields: &[(String, String)]) -> Result<Self, String> {
        const KEYS: [&str; 8] = User::KEYS;
        if let Some((key, _)) = fields.iter().find(|(key, _)| !KEYS.contains(&key.as_str())) {
            let nearest = if key == "token" { KEYS[1] } else { nearest(key, KEYS.into_iter()) };
            return Err(format!("a user has no {key:?}; the nearest is {nearest}"));
        }

        let name = read(fields, "name", |name| Ok(name.to_owned()))?;
        let hash = read(fields, "token_hash", |text| Ok(text.parse::<TokenHash>()?))?;
        Ok(Self {
            publish: read(fields, "publish", right)?.flatten(),
            receive: read(fields, "receive", right)?.flatten(),
            status: read(fields, "status", boolean)?.unwrap_or_default(),
            stores: read(fields, "stores", boolean)?.unwrap_or_default(),
            ..Self::new(
                &name.ok_or("a user needs a name")?,
                hash.ok_or("a user needs a token_hash")?,
            )?
        })
    }
}

fn read<T>(
    fields: &[(String, String)],
    key: &str,
    read: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, String> {
    let text = fields.iter().find(|(known, _)| known == key);
    text.map(|(_, text)| read(text).map_err(|cause| format!("{key}: {cause}"))).transpose()
}

fn right_to_toml(right: &Option<Filter>) -> String {
    match right {
        Some(filter) if filter.text().trim().is_empty() => "true".into(),
        Some(filter) => toml_string(filter.text()),
        None => "false".into(),
    }
}

/// A filter, or `true` for everything, or `false` for nothing.
fn right(text: &str) -> Result<Option<Filter>, String> {
    match boolean(text) {
        Ok(is_given) => Ok(is_given.then(Filter::everything)),
        // An empty filter matches everything, but here it could be meant as no right at all.
        Err(_) if text.trim().is_empty() => Err("expected a filter, true or false".into()),
        Err(_) => Filter::parse(text).map(Some).map_err(|error| error.to_string()),
    }
}

/// Quotes text as a TOML string. JSON's escapes are valid TOML, which also needs DEL escaped.
pub fn toml_string(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\u{7f}', "\\u007f")
}
