% Writes octave.mat: run `octave make_octave.m` in this folder.
[m, n, b] = ndgrid(1:5, 1:2, 1:3);
G = 1e-3 * exp(1j * (m .* n + b .* m .^ 2));          % elements x antennas x draws
[m, k, b] = ndgrid(1:5, 1:4, 1:3);
Hr = 1e-3 * k .* exp(1j * (m .* k .^ 2 - b .* m));    % elements x users x draws
cluster = [1 1 2 2];
side = {'r', 'r', 't', 't'};
min_rate = 0.1;
save('-v7', 'octave.mat', 'G', 'Hr', 'cluster', 'side', 'min_rate');
