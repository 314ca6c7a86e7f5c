// gmsh -2 square.geo, then with -save_all, with -part 3, and with -part 3 -part_ghosts -bin.
Point(1) = {-1, 0, 0, 0.25}; Point(2) = {1, 0, 0, 0.25}; Point(3) = {1, 1, 0, 0.3}; Point(4) = {-1, 1, 0, 0.3};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4}; Plane Surface(1) = {1};
Physical Surface("domain") = {1};
Physical Curve("zero variance") = {1};
