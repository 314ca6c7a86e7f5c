// Quadrilaterals for the case ikonen-toivanen. x is log(spot / strike) and y is the variance.
// Build with: gmsh -2 quadrilaterals.geo
left = -1.6; right = 1.6; top = 1.4;

Point(1) = {left, 0, 0}; Point(2) = {0, 0, 0}; Point(3) = {right, 0, 0};
Point(4) = {right, top, 0}; Point(5) = {0, top, 0}; Point(6) = {left, top, 0};
Line(1) = {2, 1}; Line(2) = {2, 3}; Line(3) = {5, 6}; Line(4) = {5, 4};
Line(5) = {1, 6}; Line(6) = {2, 5}; Line(7) = {3, 4};
Curve Loop(1) = {-1, 6, 3, -5}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 7, -4, -6}; Plane Surface(2) = {2};

// Cells grow away from the strike and from zero variance.
Transfinite Curve{1:4} = 33 Using Progression 1.08;
Transfinite Curve{5:7} = 21 Using Progression 1.14;
Transfinite Surface{1, 2};
Recombine Surface{1, 2};
Physical Surface("domain") = {1, 2};
