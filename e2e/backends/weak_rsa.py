"""RSA keys that anyone can factor. As a program, it prints one: close, small or roca."""

import math
import secrets
import sys

from cryptography.hazmat.primitives.asymmetric import rsa
from web import private_pem

SMALL_PRIMES = [n for n in range(2, 702) if all(n % d for d in range(2, n))]
PRODUCT = math.prod(SMALL_PRIMES)


def next_prime(start: int, step: int = 2) -> int:
    while math.gcd(start, PRODUCT) > 1 or start % 65537 == 1 or pow(2, start - 1, start) != 1:
        start += step
    return start


def random_odd(bits: int) -> int:
    return secrets.randbits(bits) | 3 << (bits - 2) | 1


def key_of(p: int, q: int) -> rsa.RSAPrivateKey:
    d = pow(65537, -1, math.lcm(p - 1, q - 1))
    public = rsa.RSAPublicNumbers(65537, p * q)
    return rsa.RSAPrivateNumbers(
        p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), public
    ).private_key()


def close_primes() -> rsa.RSAPrivateKey:
    p = next_prime(random_odd(1024))
    return key_of(next_prime(p + (1 << 400)), p)


def small_factor() -> rsa.RSAPrivateKey:
    return key_of(next_prime(random_odd(2035)), 7919)


def roca() -> rsa.RSAPrivateKey:
    """Its primes have the form that Infineon's library gave them."""

    def prime() -> int:
        rest = pow(65537, secrets.randbits(256), PRODUCT)
        return next_prime(random_odd(1024) // PRODUCT * PRODUCT + rest, PRODUCT)

    return key_of(prime(), prime())


if __name__ == "__main__":
    kinds = {"close": close_primes, "small": small_factor, "roca": roca}
    print(private_pem(kinds[sys.argv[1]]()), end="")
