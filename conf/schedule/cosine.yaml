# Half a cosine wave, from 1 down to 0.
name: cosine
