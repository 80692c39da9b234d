//! Tells whether samples are finite.
//!
//! Audio is nearly always below 2, which one bit of each sample shows. That bit can be collected while the
//! samples are copied anyway. Other samples have their exponents compared, with AVX2 where there is that.
//!
//! The loops use integers, so that denormals cost nothing. The vectors are spelled out, because the stub
//! is linked for size, and the compiler then vectorises no loop.

use super::memory::Cursor;

/// All ones in infinity and NaN, and in nothing else.
const EXPONENT: u32 = 0x7f80_0000;

/// The exponent's top bit, which is clear in every sample between -2 and 2.
const LARGE: u32 = 0x4000_0000;

/// Four samples in one register.
#[cfg(target_arch = "x86_64")]
type Vector = std::arch::x86_64::__m128i;
#[cfg(not(target_arch = "x86_64"))]
type Vector = u128;

#[inline(always)]
fn or(left: Vector, right: Vector) -> Vector {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2.
    return unsafe { std::arch::x86_64::_mm_or_si128(left, right) };
    #[cfg(not(target_arch = "x86_64"))]
    return left | right;
}

/// Fills `samples`, and says whether they all lie between -2 and 2, and so are finite.
#[inline(always)]
pub fn read_and_check(from: &mut Cursor, samples: &mut [[u8; 4]]) -> Option<bool> {
    let (lines, rest) = samples.as_chunks_mut::<16>();
    let mut all = bytemuck::cast(0_u128);
    for line in lines {
        let mut from = from.part(size_of_val(line))?;
        let [a, b, c, d]: [Vector; 4] = [from.get()?, from.get()?, from.get()?, from.get()?];
        *line = bytemuck::cast([a, b, c, d]);
        all = or(all, or(or(a, b), or(c, d)));
    }
    let [a, b, c, d]: [u32; 4] = bytemuck::cast(all);
    let mut all = a | b | c | d;
    for sample in rest {
        *sample = from.get()?;
        all |= u32::from_ne_bytes(*sample);
    }
    Some(all & LARGE == 0)
}

/// One more than the largest exponent carries into a sample's top bit. That works on two at a time.
#[inline(always)]
fn by_carry(samples: &[[u8; 4]]) -> bool {
    const TWICE: u64 = 1 << 32 | 1;
    const STEP: u64 = 0x0080_0000 * TWICE;
    let carry = |pair: u64| (pair & (u64::from(EXPONENT) * TWICE)) + STEP;
    let (pairs, rest) = samples.as_flattened().as_chunks();
    let last = rest
        .first_chunk()
        .map_or(0, |&last| u32::from_ne_bytes(last));
    let carries = (pairs.iter()).fold(carry(last.into()), |all, &pair| {
        all | carry(u64::from_ne_bytes(pair))
    });
    carries & (TWICE << 31) == 0
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn by_maximum(samples: &[[u8; 4]]) -> bool {
    use std::arch::x86_64::{
        __m256i, _mm256_and_si256, _mm256_cmpeq_epi32, _mm256_max_epu32, _mm256_movemask_epi8,
        _mm256_set1_epi32,
    };
    let mask = _mm256_set1_epi32(EXPONENT.cast_signed());
    let (rounds, rest) = samples.as_chunks::<32>();
    let mut largest = _mm256_set1_epi32(0);
    for round in rounds {
        // SAFETY: both have 128 bytes, and any are valid.
        let [a, b, c, d] = unsafe { round.as_ptr().cast::<[__m256i; 4]>().read_unaligned() };
        let first = _mm256_max_epu32(_mm256_and_si256(a, mask), _mm256_and_si256(b, mask));
        let second = _mm256_max_epu32(_mm256_and_si256(c, mask), _mm256_and_si256(d, mask));
        largest = _mm256_max_epu32(largest, _mm256_max_epu32(first, second));
    }
    _mm256_movemask_epi8(_mm256_cmpeq_epi32(largest, mask)) == 0 && by_carry(rest)
}

/// Whether none is infinite or NaN.
#[inline(never)]
pub fn is_finite(samples: &[[u8; 4]]) -> bool {
    #[cfg(target_arch = "x86_64")]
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
    fn copy_is_exact_and_one_sample_that_is_not_small_is_found_wherever_it_is() {
        let copy = |mut samples: Vec<[u8; 4]>| {
            let mut copy = vec![[0; 4]; samples.len()];
            let is_small = read_and_check(&mut Cursor::over(samples.as_flattened_mut()), &mut copy);
            assert_eq!(copy, samples);
            is_small.unwrap()
        };
        let extremes = [1.999, -1.999, -0.0, 1e-45].map(f32::to_ne_bytes);
        let small: Vec<_> = extremes.into_iter().cycle().take(35).collect();
        assert!(copy(small.clone()) && copy(Vec::new()));
        for large in [2.0, f32::NAN, -f32::NAN, f32::INFINITY, f32::NEG_INFINITY] {
            for place in 0..small.len() {
                let mut samples = small.clone();
                samples[place] = large.to_ne_bytes();
                assert!(!copy(samples), "{large} at {place}");
            }
        }
    }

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
