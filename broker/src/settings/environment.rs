//! Reading `EDDY_*` variables into a layer.
//!
//! `config::Environment` is not used for this. It ignores the case of names, and cannot tell the
//! underscore after a section from one within a key, as in `EDDY_OVERLAY_LINK_COST`.

use super::layer::Layer;
use super::values::nearest;
use super::{Settings, SettingsError};

const PREFIX: &str = "EDDY_";

/// Adds each variable that names a key to the layer, up to the first error.
pub(super) fn read(
    variables: impl IntoIterator<Item = (String, String)>,
    layer: &mut Layer,
) -> Result<(), SettingsError> {
    for (variable, text) in variables {
        let Some(name) = variable.strip_prefix(PREFIX) else { continue };
        if let Some(key) = Settings::keys().find(|key| variable_of(key) == variable) {
            layer.set(key, &text).map_err(|error| named_as(&variable, error))?;
        } else if let Some(nearest) =
            intended_variable(name).filter(|_| !is_from_kubernetes(&variable, &text))
        {
            return Err(SettingsError::UnknownKey { key: variable, nearest });
        }
    }
    Ok(())
}

fn variable_of(key: &str) -> String {
    format!("{PREFIX}{}", key.replace('.', "_").to_uppercase())
}

/// Makes an error name the variable, in place of its key.
fn named_as(variable: &str, mut error: SettingsError) -> SettingsError {
    if let SettingsError::BadValue { key, .. } = &mut error {
        *key = variable.into();
    }
    error
}

/// The variable that an unknown one was probably meant to be, or `None` if it may belong to another
/// program. `name` is without the prefix.
fn intended_variable(name: &str) -> Option<String> {
    let key = name.to_lowercase().replacen('_', ".", 1);
    let nearest = variable_of(nearest(&key, Settings::keys()));
    let is_in_section = section_of(&key)
        .is_some_and(|section| Settings::keys().any(|known| section_of(known) == Some(section)));
    let is_typo = strsim::damerau_levenshtein(&format!("{PREFIX}{name}"), &nearest) <= 1;
    (is_in_section || is_typo).then_some(nearest)
}

/// Whether a variable is one of those that Kubernetes sets in every pod for each Service. For the Service `eddy-store` they
/// are `EDDY_STORE_SERVICE_HOST`, `EDDY_STORE_SERVICE_PORT[_NAME]`, `EDDY_STORE_PORT` and `EDDY_STORE_PORT_7440_TCP[_PART]`.
fn is_from_kubernetes(variable: &str, value: &str) -> bool {
    let is_protocol =
        |word: &str| ["tcp", "udp", "sctp"].iter().any(|one| one.eq_ignore_ascii_case(word));
    let words = Vec::from_iter(variable.split('_'));
    words.windows(2).any(|pair| matches!(pair, ["SERVICE", "HOST" | "PORT"]))
        || words.windows(3).any(|three| {
            three[0] == "PORT" && three[1].parse::<u16>().is_ok() && is_protocol(three[2])
        })
        || variable.ends_with("_PORT")
            && value.split_once("://").is_some_and(|(scheme, _)| is_protocol(scheme))
}

fn section_of(key: &str) -> Option<&str> {
    key.split_once('.').map(|(section, _)| section)
}
