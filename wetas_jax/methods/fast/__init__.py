"""The fast preset: small networks on fixed views of the signal, whose probabilities are averaged."""
