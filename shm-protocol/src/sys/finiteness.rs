//! Tells whether samples are finite, with the widest vectors that the processor has.
//!
//! The loops use integers, so that denormals cost nothing, and have no branch, so that the compiler
//! vectorises them.

/// All ones in infinity and NaN, and in nothing else.
const EXPONENT: u32 = 0x7f80_0000;

fn exponents(samples: &[[u8; 4]]) -> impl Iterator<Item = u32> {
    (samples.iter()).map(|sample| u32::from_ne_bytes(*sample) & EXPONENT)
}

/// SSE2 has no maximum of 32-bit integers. But one more than the largest exponent carries into the top bit.
#[inline(always)]
fn by_carry(samples: &[[u8; 4]]) -> bool {
    const STEP: u32 = 0x0080_0000;
    exponents(samples).fold(0, |carries, exponent| carries | exponent.wrapping_add(STEP)) >> 31 == 0
}

#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
#[target_feature(enable = "avx2")]
fn by_maximum(samples: &[[u8; 4]]) -> bool {
    exponents(samples).fold(0, u32::max) != EXPONENT
}

/// Whether none is infinite or NaN. Inlined into the stub, which is built for size, it would not be vectorised.
#[inline(never)]
pub fn is_finite(samples: &[[u8; 4]]) -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    if std::arch::is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has just been found to have AVX2.
        return unsafe { by_maximum(samples) };
    }
    by_carry(samples)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bad_sample_is_found_wherever_it_is() {
        let extremes = [f32::MAX, f32::MIN, -0.0, 1e-45].map(f32::to_ne_bytes);
        let sound: Vec<_> = extremes.into_iter().cycle().take(67).collect();
        for check in [is_finite, by_carry] {
            assert!(check(&sound) && check(&[]));
            for bad in [f32::NAN, -f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
                for place in 0..sound.len() {
                    let mut samples = sound.clone();
                    samples[place] = bad.to_ne_bytes();
                    assert!(!check(&samples), "{bad} at {place}");
                }
            }
        }
    }
}
