//! Gives a fieldless enum the names by which it is typed, in any case, and shown. Those after a semicolon are only shown.

macro_rules! keywords {
    ($name:ident { $($variant:ident = $word:literal),+ $(,)? $(; $shown:ident = $shown_word:literal)? }) => {
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $word,)+ $(Self::$shown => $shown_word)? })
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Error;

            fn from_str(text: &str) -> $crate::Result<Self> {
                $(if text.eq_ignore_ascii_case($word) { return Ok(Self::$variant); })+
                Err($crate::Error::Invalid(format!("expected one of {}", [$($word),+].join(", "))))
            }
        }
    };
}
pub(crate) use keywords;
