//! Takes the user's name and home folder out of a text that is meant for someone else.

use std::cmp::Reverse;
use std::path::PathBuf;
use std::{env, fs};

use nix::unistd::{User, getuid};

/// A name of fewer letters is removed only as a whole word, since other words may well contain it.
const DISTINCTIVE_LENGTH: usize = 5;

/// The ways in which a text may give the user away.
pub struct Identity {
    homes: Vec<String>,
    names: Vec<String>,
}

impl Identity {
    /// That of this process's user, from the environment and the user database.
    pub fn of_user() -> Self {
        let account = User::from_uid(getuid()).ok().flatten();
        let mut homes: Vec<PathBuf> = env::home_dir().into_iter().collect();
        homes.extend(account.as_ref().map(|account| account.dir.clone()));
        homes.extend(homes.clone().iter().flat_map(fs::canonicalize));
        let mut names: Vec<_> = ["USER", "LOGNAME"].iter().flat_map(env::var).collect();
        names.extend(
            homes
                .iter()
                .filter_map(|home| Some(home.file_name()?.to_string_lossy().into())),
        );
        if let Some(account) = account {
            let details = account.gecos.to_string_lossy();
            let full_name = details.split(',').next().unwrap_or_default();
            names.extend(
                full_name
                    .split_whitespace()
                    .filter(|part| part.len() > 2)
                    .map(String::from),
            );
            names.push(account.name);
        }
        let homes = homes
            .iter()
            .map(|home| home.to_string_lossy().trim_end_matches('/').to_owned());
        Self::new(homes.collect(), names)
    }

    fn new(mut homes: Vec<String>, mut names: Vec<String>) -> Self {
        for texts in [&mut homes, &mut names] {
            texts.retain(|text| !text.is_empty());
            texts.sort_by_key(|text| Reverse(text.len()));
        }
        Self { homes, names }
    }

    /// The text with `~` for the home folder, and `USER` for each name in any case.
    pub fn remove_from(&self, text: &str) -> String {
        let (mut clean, mut rest, mut follows_letter) = (String::new(), text, false);
        while let Some(next) = rest.chars().next() {
            let ends_word = |length: usize| !rest[length..].starts_with(char::is_alphabetic);
            let is_home = |home: &&String| rest.starts_with(*home) && ends_word(home.len());
            let is_name = |name: &&String| {
                (rest.get(..name.len()))
                    .is_some_and(|start| start.to_lowercase() == name.to_lowercase())
                    && (name.len() >= DISTINCTIVE_LENGTH
                        || (!follows_letter && ends_word(name.len())))
            };
            let (length, replacement) = match (
                self.homes.iter().find(is_home),
                self.names.iter().find(is_name),
            ) {
                (Some(home), _) => (home.len(), "~"),
                (None, Some(name)) => (name.len(), "USER"),
                (None, None) => (next.len_utf8(), &rest[..next.len_utf8()]),
            };
            clean += replacement;
            (rest, follows_letter) = (&rest[length..], next.is_alphabetic());
        }
        clean
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_home_go_and_other_words_stay() {
        let names = ["al", "Müller", ""].map(String::from);
        let identity = Identity::new(vec!["/home/al".into()], names.into());
        assert_eq!(
            identity.remove_from(
                "/home/al/.lv2 /media/al/disk al_take2 MÜLLERs malloc, all of /home/alex"
            ),
            "~/.lv2 /media/USER/disk USER_take2 USERs malloc, all of /home/alex"
        );
    }
}
